# SPDX-License-Identifier: MIT
"""Starts and stops the server."""

import argparse
import contextlib
import ipaddress
import logging
import resource
import signal
from collections.abc import Iterator

from . import options
from .listener import Listener, address_text
from .memory import MemoryStore
from .service import Service
from .store import Store, StoreError


class _CannotStart(Exception):
    pass


@contextlib.contextmanager
def _needing(option: str, package: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise _CannotStart(f"{option} needs {package}: install it") from None


@contextlib.contextmanager
def _listening_on(host: str, port: int) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        where = address_text((host, port))
        raise _CannotStart(f"cannot listen on {where}: {error}") from None


def _open_store(given: argparse.Namespace) -> Store:
    if given.store is None:
        return MemoryStore(given.capacity or options.default_capacity(), given.grace)
    with _needing("--store", "redis-py (python3-redis)"):
        from .redis_store import RedisStore
    return RedisStore(given.store, given.replicas, given.grace)


def _start(given: argparse.Namespace) -> Listener:
    service = Service(_open_store(given), given.key, given.idle)
    with _listening_on(given.location, given.port):
        listener = Listener(service, given.location, given.port, given.max_connections)
    if given.metrics:
        with _needing("--metrics", "prometheus_client (python3-prometheus-client)"):
            from . import metrics
        host, port = given.metrics
        with _listening_on(host, port):
            metrics.serve(host, port, service, listener)
    return listener


def main() -> int:
    given = options.parse()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    try:
        listener = _start(given)
    except (StoreError, _CannotStart) as error:
        logging.error("%s", error)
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
