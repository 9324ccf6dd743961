# SPDX-License-Identifier: MIT
"""Lets Ctrl-C end a call that the kernel would end only for a fatal signal."""

import queue
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def interruptibly(call: Callable[[], T]) -> T:
    """Make the call in another thread, which finishes alone after an interrupt."""
    outcome: queue.SimpleQueue[T | BaseException] = queue.SimpleQueue()

    def work() -> None:
        try:
            outcome.put(call())
        except BaseException as error:
            outcome.put(error)

    # Python runs signal handlers in the main thread only.
    if threading.current_thread() is not threading.main_thread():
        return call()
    thread = threading.Thread(target=work, name="netmalloc", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # Python is exiting, or may have no more threads.
        return call()
    result = outcome.get()
    thread.join()
    if not isinstance(result, BaseException):
        return result
    try:
        raise result
    finally:
        del result  # A cycle through the traceback would keep the caller's arrays.
