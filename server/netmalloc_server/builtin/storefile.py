# SPDX-License-Identifier: MIT
"""The file of --store file:PATH, or the memory that systemd keeps for the service.

docs/server.md gives its format. Which slot holds which page is written only at a
clean stop. While the server runs, the header says that the file is in use, and a
file that is found so is emptied and given a new identity.
"""

import fcntl
import logging
import os
import secrets
import stat
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..store import StoreError
from ..wire import PAGE
from .arena import Arena
from .table import ENTRY

MAGIC = b"NMSTORE\0"
VERSION = 1
_HEADER = struct.Struct("<8sII16sQQQI")
_CHECK = struct.Struct("<I")
# Before each client's entries in the index: its name, session and page count.
CLIENT = struct.Struct("<16sQQ")
# Room in the index for a slot: at worst, each page is another client's.
INDEX_BYTES = CLIENT.size + ENTRY.size
_PIECE = 1 << 20


class Header(NamedTuple):
    magic: bytes = MAGIC
    version: int = VERSION
    closed: int = False
    identity: bytes = b""
    capacity: int = 0
    slots: int = 0
    index_size: int = 0
    index_check: int = 0

    @property
    def index_offset(self) -> int:
        return PAGE + self.slots * PAGE

    @property
    def file_size(self) -> int:
        return self.index_offset + self.slots * INDEX_BYTES


class StoreFile:
    def __init__(self, where: str | int) -> None:
        """Check a memfd, or lock and check a path. This changes nothing in it."""
        self.is_anonymous = isinstance(where, int)
        if isinstance(where, int):
            self.name, self.descriptor = "the service's memory", where
        else:
            self.name = repr(where)
            self._open(where)
        size = os.fstat(self.descriptor).st_size
        self.header = self._read_header(size) if size else Header()
        if self.header.closed:
            check = 0
            for piece in self._pieces(0, self.header.index_size):
                check = zlib.crc32(piece, check)
            if check != self.header.index_check:
                raise self._refusal("has a damaged index")
        elif self.header.slots:
            logging.warning(
                "warning: %s was not closed, so its pages are lost", self.name
            )

    def _open(self, path: str) -> None:
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOCTTY, 0o600)
        if not stat.S_ISREG(os.fstat(self.descriptor).st_mode):
            raise self._refusal("is not a regular file")
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._refusal("is in use by another server") from None

    def _refusal(self, why: str) -> StoreError:
        return StoreError(f"{self.name} {why}, and was left untouched")

    def _read_header(self, size: int) -> Header:
        data = os.pread(self.descriptor, _HEADER.size + _CHECK.size, 0)
        if not data.startswith(MAGIC):
            raise self._refusal("is not a netmalloc store")
        if len(data) < _HEADER.size + _CHECK.size:
            raise self._refusal("is truncated")
        header = Header(*_HEADER.unpack_from(data))
        if header.version > VERSION:
            raise self._refusal(
                f"has format version {header.version}, which needs a newer server"
            )
        if data[_HEADER.size :] != _CHECK.pack(zlib.crc32(data[: _HEADER.size])):
            raise self._refusal("has a damaged header")
        if size < header.file_size:
            raise self._refusal(f"is truncated: it should be {header.file_size} bytes")
        return header

    def _write_header(self, header: Header) -> None:
        """It fits one sector, and so is written whole or not at all."""
        data = _HEADER.pack(*header)
        data += _CHECK.pack(zlib.crc32(data))
        os.pwrite(self.descriptor, data.ljust(PAGE, b"\0"), 0)
        os.fsync(self.descriptor)
        self.header = header

    def _pieces(self, start: int, size: int) -> Iterator[bytes]:
        start += self.header.index_offset
        for at in range(start, start + size, _PIECE):
            yield os.pread(self.descriptor, min(_PIECE, start + size - at), at)

    def clients(self) -> Iterator[tuple[bytes, int, Iterable[bytes]]]:
        """Yield the name, session and entries of each that the index has."""
        at = 0
        while self.header.closed and at < self.header.index_size:
            name, session, count = CLIENT.unpack(next(self._pieces(at, CLIENT.size)))
            yield name, session, self._pieces(at + CLIENT.size, count * ENTRY.size)
            at += CLIENT.size + count * ENTRY.size

    def map(self, slots: int) -> Arena:
        """Return an arena of at least so many slots. The index stays readable."""
        if not self.is_anonymous:
            os.fchmod(self.descriptor, 0o600)
        if not self.header.closed:
            self._write_header(Header(identity=secrets.token_bytes(16)))
            os.ftruncate(self.descriptor, PAGE)
        grown = self.header._replace(slots=max(slots, self.header.slots))
        os.ftruncate(self.descriptor, grown.file_size)
        return Arena(self.descriptor, grown.slots, PAGE, INDEX_BYTES, self.is_anonymous)

    def begin(self, arena: Arena, capacity: int) -> None:
        """From here on the file is in use."""
        old, identity = self.header, self.header.identity
        self._write_header(
            Header(identity=identity, capacity=capacity, slots=arena.slots)
        )
        if arena.slots > old.slots:
            arena.punch(old.slots, arena.slots)

    def close(self, index: Iterable[bytes]) -> None:
        size = check = 0
        with open(self.descriptor, "r+b", _PIECE, closefd=False) as file:
            file.seek(self.header.index_offset)
            for piece in index:
                size += file.write(piece)
                check = zlib.crc32(piece, check)
        # This writes the pages too, and they must be there first.
        os.fsync(self.descriptor)
        self._write_header(
            self.header._replace(closed=True, index_size=size, index_check=check)
        )
