# SPDX-License-Identifier: MIT
"""The built-in store's records of topics, which are an ordered set of strings."""

import bisect
import struct
import threading
from collections.abc import Sequence

from ..store import Pages, StoreError, after
from ..wire import PAGE

# In a file, the records lie in this owner's pages, which no message may use.
OWNER = 0
HEADER = struct.Struct("<8sQ")  # then each record, after a byte for its length
MAGIC = b"NMFACTS1"


class LocalRecords:
    """The protocol Records describes the methods."""

    def __init__(self) -> None:
        self._records: list[bytes] = []
        self._lock = threading.Lock()
        self._saved = False

    def _range(self, prefix: bytes, start: bytes = b"") -> range:
        first = bisect.bisect_left(self._records, max(prefix, start))
        return range(first, bisect.bisect_left(self._records, after(prefix), first))

    def scan(
        self, prefix: bytes, most: int, skip: int = 0, start: bytes = b""
    ) -> list[bytes]:
        with self._lock:
            places = self._range(prefix, start)[skip : skip + most]
            return [self._records[n] for n in places]

    def change(
        self,
        add: Sequence[bytes] = (),
        remove: Sequence[bytes] = (),
        present: Sequence[bytes] = (),
        absent: Sequence[bytes] = (),
    ) -> bool:
        with self._lock:
            if self._saved:
                raise StoreError("the server is stopping")
            if not all(map(self._range, present)) or any(map(self._range, absent)):
                return False
            for places in map(self._range, remove):
                del self._records[places.start : places.stop]
            for record in add:
                if not self._range(record):
                    bisect.insort(self._records, record)
            return True

    def save(self, pages: Pages) -> bool:
        """Store the records and allow no more changes. Return False if full."""
        with self._lock:
            self._saved = True
        pages.drop(OWNER)
        if not self._records:
            return True
        data = b"".join(bytes([len(record)]) + record for record in self._records)
        data = HEADER.pack(MAGIC, len(data)) + data
        places = range(0, len(data), PAGE)
        body = (data[at : at + PAGE].ljust(PAGE, b"\0") for at in places)
        return pages.put(OWNER, 1, places, body)

    def restore(self, pages: Pages) -> None:
        first = pages.get(OWNER, [0])
        if not first or not first[0].startswith(MAGIC):
            return
        at, end = HEADER.size, HEADER.size + HEADER.unpack_from(first[0])[1]
        data = b"".join(pages.get(OWNER, range(0, end, PAGE)) or ())
        while at < min(end, len(data)):
            self._records.append(data[at + 1 : at + 1 + data[at]])
            at += 1 + data[at]
        pages.drop(OWNER)
