# SPDX-License-Identifier: MIT
"""Starts and stops the server."""

import argparse
import contextlib
import errno
import ipaddress
import logging
import os
import resource
import signal
from collections.abc import Iterator

from . import options
from .builtin.store import BuiltinStore
from .net.listener import Listener, address_text
from .net.service import Service
from .store import Store, StoreError
from .topics.members import Members

# These would end the process at once, and do not mean that it has crashed.
POLITE_SIGNALS = "HUP INT QUIT TERM USR1 USR2 ALRM VTALRM PROF XCPU IO PWR".split()


class _CannotStart(Exception):
    pass


class _Misconfigured(Exception):
    """Trying again will not help. It has the status of a wrong option."""


def _stop_signals() -> list[int]:
    """Whoever started us with one ignored, as nohup does, wants it to do nothing."""
    polite = [getattr(signal, f"SIG{name}") for name in POLITE_SIGNALS]
    polite += range(signal.SIGRTMIN, signal.SIGRTMAX + 1)
    return [number for number in polite if signal.getsignal(number) != signal.SIG_IGN]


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


@contextlib.contextmanager
def _using(path: str | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        what = repr(path) if path else "memory"
        problem = f"cannot keep pages in {what}: {error.strerror}"
        allowed = os.environ.get("STATE_DIRECTORY")  # systemd sets it
        if path and allowed and not os.path.abspath(path).startswith(allowed + "/"):
            if error.errno in (errno.EROFS, errno.EACCES, errno.ENOENT):
                raise _Misconfigured(
                    f"{problem}: DynamicUser= lets this service keep files only in"
                    f" {allowed}; to use another disk or a tmpfs, mount it on"
                    f" /var/lib/private/{os.path.basename(allowed)}"
                ) from None
        raise StoreError(problem) from None


def _open_store(given: argparse.Namespace) -> Store:
    if given.redis is None:
        with _using(given.path):
            return BuiltinStore(
                given.path, given.capacity, given.client_quota, given.grace
            )
    with _needing("--store", "redis-py (python3-redis)"):
        from .redis.store import RedisStore
    return RedisStore(given.redis, given.replicas, given.grace)


def _serve(given: argparse.Namespace, store: Store) -> None:
    members = Members(store, given.grace, given.topic_quota)
    service = Service(store, members, given.key, given.idle)
    with _listening_on(given.location, given.port):
        listener = Listener(service, given.location, given.port, given.max_connections)
    for number in _stop_signals():
        signal.signal(number, lambda *_: setattr(listener, "stopping", True))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _stop_signals())
    if given.metrics:
        with _needing("--metrics", "prometheus_client (python3-prometheus-client)"):
            from .net import metrics
        host, port = given.metrics
        with _listening_on(host, port):
            metrics.serve(host, port, service, listener)

    if not given.key and not ipaddress.ip_address(listener.address[0]).is_loopback:
        logging.warning(
            "warning: anyone who can reach this port can use the store; give --key-file"
        )
    logging.info("listening on %s", address_text(listener.address))
    logging.info("%s", store.description)
    listener.run()


def main() -> int:
    given = options.parse()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    if given.path:
        # Once it is open, the file keeps its pages only if we get to close it.
        signal.pthread_sigmask(signal.SIG_BLOCK, _stop_signals())
    try:
        store = _open_store(given)
        try:
            _serve(given, store)
        finally:
            with _using(given.path):
                store.close()
    except (StoreError, _CannotStart, _Misconfigured) as error:
        logging.error("%s", error)
        return 2 if isinstance(error, _Misconfigured) else 1
    logging.info("stopped")
    if "rediss" in (given.redis or ""):
        # OpenSSL's exit handler would free what our other threads still use.
        os._exit(0)
    return 0
