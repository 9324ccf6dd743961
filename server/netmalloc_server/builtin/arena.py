# SPDX-License-Identifier: MIT
"""The arena is one file of slots, and each slot has room for one page.

The file is sparse. A slot is allocated while it has memory or disk behind it.
"""

import ctypes
import errno
import mmap
import os
import sys
from array import array
from collections.abc import Iterable

from ..wire import PAGE
from . import machine

MAX_SLOTS = 2**32 - 1
_UNALLOCATED, _ALLOCATED = b"\0", b"\1"

# Python's only way to punch a hole, mmap.madvise(), holds the GIL while it does.
_fallocate = ctypes.CDLL(None, use_errno=True).fallocate
_fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64
_PUNCH_HOLE = 3  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE


def slots_for(capacity: int) -> int:
    """Pages arrive in spare slots, so that half a page never replaces a whole one."""
    return capacity + capacity // 32 + 1


def _runs(slots: Iterable[int]) -> list[list[int]]:
    """Return the first and the end of each stretch of consecutive slots."""
    found: list[list[int]] = []
    for slot in slots:
        if found and found[-1][1] == slot:
            found[-1][1] += 1
        else:
            found.append([slot, slot + 1])
    return found


class Arena:
    """The caller keeps two threads from changing it at once."""

    def __init__(
        self,
        file: int,
        slots: int,
        offset: int = 0,
        extra: int = 0,
        is_anonymous: bool = False,
    ) -> None:
        """For each allocated slot, `extra` bytes are set aside after the last slot."""
        self.file, self.slots, self.offset = file, slots, offset
        self.allocated = 0
        self._extra = extra
        self.error = ctypes.c_int()  # the file's latest errno; C code sets it too
        self._is_anonymous = is_anonymous
        self.view = None  # a mapping, if the file is in memory
        if is_anonymous or machine.is_in_memory(file):
            mapping = mmap.mmap(file, slots * PAGE, offset=offset)
            mapping.madvise(mmap.MADV_RANDOM)
            self.view = memoryview(mapping)
        # Or the kernel reads, or fills in, the holes around each page.
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
        self.states = mmap.mmap(-1, slots, mmap.MAP_PRIVATE)  # a byte for each slot
        self._first_unallocated = 0
        self._set_aside = 0

    @classmethod
    def in_memory(cls, slots: int) -> "Arena":
        file = os.memfd_create("netmalloc")
        os.ftruncate(file, slots * PAGE)
        return cls(file, slots, is_anonymous=True)

    def adopt(self, count: int) -> None:
        """Count the slots that hold an earlier run's pages as allocated."""
        self.allocated = count
        self._set_index_room_aside(0)

    def most_slots(self) -> int:
        """How many could be allocated, going by the room on the disk?"""
        disk = os.fstatvfs(self.file)
        if not disk.f_blocks:
            return sys.maxsize
        return self.allocated + disk.f_bavail * disk.f_frsize // (PAGE + self._extra)

    def _set_index_room_aside(self, more: int) -> None:
        wanted = (self.allocated + more) * self._extra - self._set_aside
        if wanted > 0:
            end = self.offset + self.slots * PAGE
            os.posix_fallocate(self.file, end + self._set_aside, wanted)
            self._set_aside += wanted

    def allocate(self, most: int) -> "array[int]":
        """Give up to so many slots memory or disk. A full disk gives fewer."""
        slots = array("I")
        while len(slots) < most:
            first = self.states.find(_UNALLOCATED, self._first_unallocated)
            if first < 0:
                break
            limit = min(first + most - len(slots), self.slots)
            end = self.states.find(_ALLOCATED, first, limit)
            end = limit if end < 0 else end
            try:
                # With its blocks in place, a page can be written without a failure.
                self._set_index_room_aside(end - first)
                start = self.offset + first * PAGE
                os.posix_fallocate(self.file, start, (end - first) * PAGE)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM):
                    self.error.value = error.errno or errno.EIO
                    break
                most = len(slots) + (end - first) // 2
                continue
            self.states[first:end] = _ALLOCATED * (end - first)
            self._first_unallocated = end
            self.allocated += end - first
            slots.extend(range(first, end))
        return slots

    def read(self, slot: int) -> bytes | None:
        """Return None if the file fails."""
        try:
            page = os.pread(self.file, PAGE, self.offset + slot * PAGE)
            if len(page) == PAGE:
                return page
            self.error.value = errno.ENODATA
        except OSError as error:
            self.error.value = error.errno or errno.EIO
        return None

    def write(self, slot: int, page: bytes) -> bool:
        """Copy a page into an allocated slot. Return False if the file fails."""
        if self._is_anonymous and self.view:
            # Only mapped pages count as ours, for ps and for the OOM killer.
            self.view[slot * PAGE : (slot + 1) * PAGE] = page
            return True
        try:
            if os.pwrite(self.file, page, self.offset + slot * PAGE) == PAGE:
                return True
            self.error.value = errno.ENOSPC
        except OSError as error:
            self.error.value = error.errno or errno.EIO
        return False

    def punch(self, first: int, end: int) -> None:
        """If this fails, the file system keeps the blocks, and they are used again."""
        start, size = self.offset + first * PAGE, (end - first) * PAGE
        failed = _fallocate(self.file, _PUNCH_HOLE, start, size)
        if failed and ctypes.get_errno() not in (errno.EOPNOTSUPP, errno.ENOSPC):
            self.error.value = ctypes.get_errno()

    def deallocate(self, slots: Iterable[int]) -> None:
        """Give their memory or disk back to the system."""
        for first, end in _runs(sorted(slots)):
            self.punch(first, end)
            self.states[first:end] = _UNALLOCATED * (end - first)
            self._first_unallocated = min(self._first_unallocated, first)
            self.allocated -= end - first
