# SPDX-License-Identifier: MIT
"""Threads that work on one connection's requests concurrently."""

import queue
import threading
from collections.abc import Callable


class WorkerPool:
    """Unlike an executor, this has a bounded queue and never delays exit."""

    def __init__(self, most: int, on_error: Callable[[Exception], None]) -> None:
        self._on_error = on_error
        self._room = threading.Semaphore(most)
        self._idle = threading.Semaphore(0)
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def _work(self) -> None:
        while task := self._tasks.get():
            try:
                task()
            except Exception as error:
                self._on_error(error)
            del task
            self._idle.release()
            self._room.release()

    def submit(self, task: Callable[[], None]) -> None:
        self._room.acquire()
        if not self._idle.acquire(blocking=False):
            thread = threading.Thread(target=self._work, daemon=True)
            thread.start()
            self._threads.append(thread)
        self._tasks.put(task)

    def finish(self) -> None:
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            thread.join()
