# SPDX-License-Identifier: MIT
"""The memory that there is for this process."""

import contextlib
import ctypes
import os
from pathlib import Path

from ..wire import PAGE

CGROUPS = Path("/sys/fs/cgroup")


def _limit_files(membership: str, top: Path) -> list[Path]:
    files = []
    for _, controllers, name in (
        line.split(":", 2) for line in membership.splitlines()
    ):
        own = Path(name.lstrip("/"))
        for cgroup in own, *own.parents:
            if not controllers:
                files += [top / cgroup / "memory.max", top / cgroup / "memory.high"]
            elif "memory" in controllers.split(","):
                files.append(top / controllers / cgroup / "memory.limit_in_bytes")
    return files


def memory_pages() -> int:
    """The machine's, or the lowest limit of our cgroup and those above it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for file in _limit_files(Path("/proc/self/cgroup").read_text(), CGROUPS):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits) // PAGE


def is_in_memory(descriptor: int) -> bool:
    device = os.fstat(descriptor).st_dev
    with contextlib.suppress(OSError):
        for line in (
            Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
        ):
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].split()[0] in ("tmpfs", "ramfs")
    return False


def trim_heap() -> None:
    """glibc keeps freed memory in the middle of its heap unless told."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
