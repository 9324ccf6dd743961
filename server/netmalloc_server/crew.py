# SPDX-License-Identifier: MIT
"""Threads that work on one connection's requests side by side."""

import queue
import threading
from collections.abc import Callable


class Crew:
    """Unlike an executor's, its queue is bounded and its threads never delay exit."""

    def __init__(self, most: int, on_error: Callable[[Exception], None]) -> None:
        self._on_error = on_error
        self._room = threading.Semaphore(most)
        self._idle = threading.Semaphore(0)
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                job()
            except Exception as error:
                self._on_error(error)
            del job
            self._idle.release()
            self._room.release()

    def submit(self, job: Callable[[], None]) -> None:
        self._room.acquire()
        if not self._idle.acquire(blocking=False):
            thread = threading.Thread(target=self._work, daemon=True)
            thread.start()
            self._threads.append(thread)
        self._jobs.put(job)

    def finish(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()
