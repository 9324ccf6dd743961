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
import time
from collections.abc import Iterator

from . import options, systemd
from .builtin.store import BuiltinStore
from .builtin.storefile import StoreFile
from .net.listener import Listener, address_text
from .net.service import Service
from .store import Store, StoreError
from .topics.members import Members

# These would end the process at once, and do not mean that it has crashed.
POLITE_SIGNALS = "HUP INT QUIT TERM USR1 USR2 ALRM VTALRM PROF XCPU IO PWR".split()
# A second Ctrl-C must follow the first within so many seconds.
CONFIRM_SECONDS = 30


class _CannotStart(Exception):
    pass


class _Misconfigured(Exception):
    """It has the status of a wrong option."""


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
                    f" {allowed}; to use another disk, mount it on"
                    f" /var/lib/private/{os.path.basename(allowed)}"
                ) from None
        raise StoreError(problem) from None


def _store_file(given: argparse.Namespace) -> StoreFile | None:
    memory = systemd.kept_memory()
    if given.store is None:
        memory = memory or systemd.new_memory()
        return StoreFile(memory) if memory else None
    if memory:
        if StoreFile(memory).header.index_size:
            raise _Misconfigured(
                "the service still has pages in memory, which --store would lose:"
                " leave it out until their programs have ended, or give the pages up"
                " with 'systemctl stop netmalloc-server'"
            )
        systemd.free_memory(memory)
    return StoreFile(given.path) if given.path else None


def _open_store(given: argparse.Namespace) -> Store:
    with _using(given.path):
        file = _store_file(given)
        if given.redis is None:
            return BuiltinStore(file, given.capacity, given.client_quota, given.grace)
    with _needing("--store", "redis-py (python3-redis)"):
        from .redis.store import RedisStore
    return RedisStore(given.redis, given.replicas, given.grace)


class _Stopper:
    """Takes the signals that ask us to stop, and says what that loses."""

    def __init__(self, service: Service, listener: Listener) -> None:
        self._service, self._listener = service, listener
        self._asked_until = 0.0
        self._is_restart = False
        for number in _stop_signals():
            signal.signal(number, self._on_signal)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _stop_signals())

    def loss(self) -> str:
        counts = [] if self._is_restart else self._service.store.pages_in_memory()
        clients = len(counts) or len(self._service.fragile)
        whose = f"{clients} client{'s' * (clients != 1)}"
        if counts:
            return f"{sum(counts)} pages of {whose}"
        return f"the pages of {whose} with protocol 1" if clients else ""

    def _on_signal(self, number: int, _: object) -> None:
        now = time.monotonic()
        if number == signal.SIGINT and now > self._asked_until and self.loss():
            self._asked_until = now + CONFIRM_SECONDS
            logging.warning(
                "stopping would lose %s; press Ctrl-C again to stop", self.loss()
            )
        elif number == signal.SIGHUP and self.loss():
            logging.warning(
                "stopping would lose %s, so SIGHUP is ignored; send SIGTERM to stop",
                self.loss(),
            )
        elif not self._listener.stopping:
            self._is_restart = number == systemd.RESTART_SIGNAL and systemd.listens()
            self._listener.stopping = True


def _serve(given: argparse.Namespace, store: Store) -> None:
    members = Members(store, given.grace, given.topic_quota)
    service = Service(store, members, given.key, given.idle)
    with _listening_on(given.location, given.port):
        listener = Listener(service, given.location, given.port, given.max_connections)
    stopper = _Stopper(service, listener)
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
    if loss := stopper.loss():
        logging.warning("warning: this stop loses %s", loss)
    listener.close_connections()


def main() -> int:
    given = options.parse()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    if given.redis is None:
        # Once it is open, a file keeps its pages only if we get to close it.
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
