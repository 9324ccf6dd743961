# SPDX-License-Identifier: MIT
"""The window, NumPy's arrays in far memory, advice and counters."""

import contextlib
import importlib
import operator
from collections.abc import Iterator
from typing import Literal, SupportsIndex

from . import _native
from ._waiting import interruptibly

Advice = Literal["normal", "willneed", "evict", "keep", "sequential", "random"]

# The values of enum netmalloc_advice. The first three wait for the store.
_WAITING_ADVICE = {"willneed": 1, "evict": 2, "keep": 4}
_ADVICE = {**_WAITING_ADVICE, "sequential": 5, "random": 6, "normal": 0}


def set_window(size: SupportsIndex | str) -> None:
    """Set how much of this process's far memory may stay on this machine.

    The size is a number of bytes, a text such as "512M", or "auto" for a window that
    finds its own size. It is at least 8 KiB. The default is half of the available
    memory or of the cgroup's limit, whichever is less.
    """
    _native.set_window(size if isinstance(size, str) else str(operator.index(size)))


def _numpy_api() -> object:
    """Return the table of NumPy's C functions."""
    version = importlib.import_module("numpy").__version__
    core = "core" if version.startswith("1.") else "_core"
    return importlib.import_module(f"numpy.{core}._multiarray_umath")._ARRAY_API


@contextlib.contextmanager
def far_arrays() -> Iterator[None]:
    """Put NumPy's arrays of 64 KiB or more in far memory, while the block runs.

    This covers temporary arrays too, and those that pandas and SciPy make. The arrays
    stay valid after the block. It holds only for the current thread or asyncio task,
    so give a thread a block of its own. It also works as a decorator.
    """
    api = _numpy_api()
    previous = _native.set_handler(api, None)
    try:
        yield
    finally:
        _native.set_handler(api, previous)


def advise(data: object, advice: Advice) -> None:
    """Say how a far array or Buffer, or a slice of one, is going to be used.

    "sequential"  Read ahead from the first fault.
    "random"      Never read ahead.
    "keep"        Fetch the pages, and keep them in the window.
    "normal"      Undo those three.
    "willneed"    Start fetching the pages, up to half a window of them.
    "evict"       Move the pages to the store, and return once they are there.

    Advice covers every page from the lowest item to the highest, and never changes the
    contents. It raises ValueError if the data is not in far memory.
    """
    if advice not in _ADVICE:
        raise ValueError(f"unknown advice {advice!r}: give one of {', '.join(_ADVICE)}")
    if advice in _WAITING_ADVICE:
        interruptibly(lambda: _native.advise(data, _ADVICE[advice]))
    else:
        _native.advise(data, _ADVICE[advice])


def stats() -> dict[str, int]:
    """Return this process's counters, by their names in struct netmalloc_stats.

    "window", "resident", "pooled" and "stored" say where its memory is. They count
    pages of 4 KiB. "allocated_bytes" is the size of all its far memory.
    """
    return _native.stats()
