# SPDX-License-Identifier: MIT
"""What a fault costs, by counts that do not depend on the host's speed."""

import re
from collections.abc import Iterator

from harness import build, kernels
from harness.guest import quote

from .access import patterns
from .lab import Lab, columns, parse
from .results import Row

MEBIBYTES, WINDOW = 32, 2048
LOCKS = {
    "the pager's lock": "&pager->lock",
    "mmap_lock": "&mm->mmap_lock-R",
    "a VMA's lock": "&vma->vm_lock->lock-R",
    "a send lock": "&channel->send_lock",
}


def _around(lab: Lab, pattern: str, path: str) -> tuple[str, str, float]:
    """Return a file's text before and after a pattern, and the pages it fetched."""
    steps = "await_line", pattern, "await_line"
    process = lab.guest.start(quote(*patterns(WINDOW, *steps, mebibytes=MEBIBYTES)))
    texts = []
    for pauses in 1, 2:
        process.until(lambda: process.out.count("awaiting") == pauses, 1800)
        texts.append(lab.guest.read(path))
        process.write("\n")
    return texts[0], texts[1], parse(process.check())[f"{pattern}.pages_in"]


def _busy(timer_list: str) -> int:
    now, idle = re.findall(r"(?:now at|idle_sleeptime *:) (\d+)", timer_list)
    return int(now) - int(idle)


def instructions(lab: Lab) -> Iterator[Row]:
    """With one CPU nothing spins, so all that is not idle is work."""
    titles = {
        "random_reads": "a fault",
        "random_threads": "a fault, four threads",
        "read_in_order": "a scanned page",
    }
    with lab.second(lab.guest.kernel, counting=True) as counted:
        counted.guest.run("echo 0 >/sys/devices/system/cpu/cpu1/online")
        for pattern, title in titles.items():
            runs = (_around(counted, pattern, "/proc/timer_list") for _ in lab.runs)
            each = [(_busy(end) - _busy(start)) / pages for start, end, pages in runs]
            yield Row(f"thousands of instructions for {title}", each, [1000])


def _totals(lock_stat: str, lock: str) -> tuple[float, float]:
    """Return how often it was taken, and for how many microseconds."""
    lines = re.findall(rf"^ *{re.escape(lock)}:(.*)", lock_stat, re.M)
    rows = [[float(word) for word in line.split()] for line in lines]
    return sum(row[7] for row in rows), sum(row[10] for row in rows)


def _locks_for_a_fault(lab: Lab) -> dict[str, float]:
    start, end, pages = _around(lab, "random_threads", "/proc/lock_stat")
    return {
        f"{title}: {what}": (after - before) / pages
        for title, lock in LOCKS.items()
        for what, before, after in zip(
            ("times taken", "us held"), _totals(start, lock), _totals(end, lock)
        )
    }


def locks(lab: Lab) -> Iterator[Row]:
    """Only the debug kernel has lock_stat. Its checks make every hold longer."""
    kernel = kernels.get("debug")
    build.module(kernel)
    with lab.second(kernel) as debug:
        debug.guest.run("echo off >/sys/kernel/debug/kmemleak")
        debug.guest.run("echo 1 >/proc/sys/kernel/lock_stat")
        table = columns(_locks_for_a_fault(debug) for _ in lab.runs)
    for name, figures in table.items():
        yield Row(f"for a fault, {name}", figures)
