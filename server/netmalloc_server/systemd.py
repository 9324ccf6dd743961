# SPDX-License-Identifier: MIT
"""What systemd keeps for the service: the memory that holds its pages, and its key.

The standard library has no sd_notify() or sd_listen_fds(), so this follows their
manual pages.
"""

import os
import signal
import socket
from pathlib import Path

# These four agree with debian/netmalloc-server.service.
RESTART_SIGNAL = signal.SIGUSR2
KEY_FILE = "/etc/netmalloc.key"
_CREDENTIAL = "key"
_NO_KEY = b"none"

_NAME = "pages"
_FIRST_DESCRIPTOR = 3


def listens() -> bool:
    return bool(os.environ.get("NOTIFY_SOCKET"))


def _notify(message: str, *descriptors: int) -> None:
    address = os.environ["NOTIFY_SOCKET"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.connect("\0" + address[1:] if address[0] == "@" else address)
        socket.send_fds(sock, [f"{message}\nFDNAME={_NAME}".encode()], descriptors)


def kept_memory() -> int | None:
    """Return the descriptor that the previous run has left, if any."""
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or _NAME not in names:
        return None
    return _FIRST_DESCRIPTOR + names.index(_NAME)


def new_memory() -> int | None:
    """Return an empty file that systemd keeps, or None if it is not listening."""
    if not listens():
        return None
    memory = os.memfd_create("netmalloc")
    _notify("FDSTORE=1", memory)
    return memory


def free_memory(memory: int) -> None:
    _notify("FDSTOREREMOVE=1")
    os.close(memory)


def key_copy() -> Path | None:
    """The service may not read KEY_FILE, so systemd gives it a copy if it exists."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder or not (copy := Path(folder, _CREDENTIAL)).exists():
        return None
    is_absent = copy.read_bytes() == _NO_KEY and not os.path.exists(KEY_FILE)
    return None if is_absent else copy
