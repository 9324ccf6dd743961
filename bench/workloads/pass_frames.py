# SPDX-License-Identifier: MIT
"""Sends frames of 4 MiB to another process, which reads every byte of each.

Usage: pass_frames.py topic|queue
"""

import multiprocessing
import sys
import time
from typing import Any

import numpy

import netmalloc

FRAMES, WORDS, IN_FLIGHT = 200, 1 << 19, 4


def main(way: str) -> None:
    context = multiprocessing.get_context("fork")
    # A topic never makes its publisher wait, so this keeps it from dropping frames.
    room = context.Semaphore(IN_FLIGHT)
    queue: Any = context.Queue()
    inbox = netmalloc.Subscriber("frames", IN_FLIGHT)
    out = netmalloc.Publisher("frames")

    def receive() -> None:
        for number in range(FRAMES):
            data = inbox.take() if way == "topic" else queue.get()
            if numpy.frombuffer(data, "u8").sum() != number * WORDS:
                sys.exit(f"frame {number} is wrong")
            room.release()

    receiver = context.Process(target=receive)
    receiver.start()
    began = time.monotonic()
    for number in range(FRAMES):
        frame = numpy.full(WORDS, number, "u8")
        room.acquire()
        (out.send if way == "topic" else queue.put)(frame)
    receiver.join()
    print("milliseconds", 1000 * (time.monotonic() - began) / FRAMES)
    sys.exit(receiver.exitcode)


if __name__ == "__main__":
    main(sys.argv[1])
