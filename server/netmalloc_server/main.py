# SPDX-License-Identifier: MIT
"""Starts and stops the server."""

import argparse
import ipaddress
import logging
import resource
import signal

from . import options
from .listener import Listener, address_text
from .memory import MemoryStore
from .service import Service
from .store import Store, StoreError


def _open_store(given: argparse.Namespace) -> Store:
    return MemoryStore(given.capacity or options.default_capacity(), given.grace)


def main() -> int:
    given = options.parse()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    try:
        service = Service(_open_store(given), given.key, given.idle)
        listener = Listener(service, given.location, given.port, given.max_connections)
    except StoreError as error:
        logging.error("%s", error)
        return 1
    except (OSError, UnicodeError) as error:
        where = address_text((given.location, given.port))
        logging.error("cannot listen on %s: %s", where, error)
        return 1

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: setattr(listener, "stopping", True))
    if not given.key and not ipaddress.ip_address(listener.address[0]).is_loopback:
        logging.warning(
            "warning: anyone who can reach this port can use the store; give --key-file"
        )
    logging.info("listening on %s", address_text(listener.address))
    listener.run()
    logging.info("stopped")
    return 0
