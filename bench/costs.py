# SPDX-License-Identifier: MIT
"""What a fault costs, by counts that do not depend on the host's speed."""

import re
from collections.abc import Iterator
from statistics import median

from harness import build, kernels
from harness.guest import quote
from harness.shell import run

from .access import TARGETS, patterns
from .lab import Figures, Lab, columns, parse
from .programs import RANDOM, Program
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


def _instructions_per_page(lab: Lab, pattern: str, encrypt: bool) -> list[float]:
    """With one CPU nothing spins, so all that is not idle is work."""
    lab.load(lab.server.address, encrypt)
    runs = (_around(lab, pattern, "/proc/timer_list") for _ in lab.runs)
    return [(_busy(end) - _busy(start)) / pages for start, end, pages in runs]


def instructions(lab: Lab) -> Iterator[Row]:
    titles = {
        "random_reads": "a fault",
        "random_threads": "a fault, four threads",
        "read_in_order": "a scanned page",
        "overwrite": "an overwritten page",
    }
    with lab.second(lab.guest.kernel, counting=True) as counted:
        counted.guest.run("echo 0 >/sys/devices/system/cpu/cpu1/online")
        for pattern, title in titles.items():
            on = _instructions_per_page(counted, pattern, True)
            off = _instructions_per_page(counted, pattern, False)
            yield Row(f"thousands of instructions for {title}", on, [1000])
            yield Row("the same with encrypt=0", off, [1000])
            extra = [each - median(off) for each in on]
            goal = 0.15 if pattern == "random_reads" else None
            yield Row("encryption's share", extra, on, at_most=goal)


def native_cipher(lab: Lab) -> Iterator[Row]:
    """The kernel's code cannot run on the host, so OpenSSL's stands in for it."""
    speed = "openssl speed -mr -seconds 1 -bytes 4096 -aead -evp aes-256-gcm".split()
    for title, command in ("encrypt", speed), ("decrypt", [*speed, "-decrypt"]):
        texts = (run(*command) for _ in lab.runs)
        rates = [float(re.findall(r"^\+F:.*:(.*)", text, re.M)[0]) for text in texts]
        yield Row(f"us to {title} a page, natively", [4096e6 / rate for rate in rates])


def _work_so_far(lab: Lab) -> tuple[int, int]:
    """Return the instructions that were run, and the pages that were sent."""
    return _busy(lab.guest.read("/proc/timer_list")), lab.guest.counters()["pages_out"]


def _work_on_noise(lab: Lab, program: Program, compress: bool) -> Figures:
    lab.guest.run(f"echo {compress:d} >/sys/module/netmalloc/parameters/compress")
    steps = [step for name in TARGETS for step in (name, "await_line")]
    readings = [_work_so_far(lab)]
    command = patterns(WINDOW, "await_line", *steps, mebibytes=MEBIBYTES)
    process = lab.guest.start(quote(*command))
    for pauses in range(1, len(TARGETS) + 2):
        process.until(lambda: process.out.count("awaiting") == pauses, 1800)
        readings.append(_work_so_far(lab))
        process.write("\n")
    process.check()
    program.run_far(0.5, *["--no-compress"] * (not compress))
    readings.append(_work_so_far(lab))
    titles = "fill in order", *(title for title, _ in TARGETS.values()), program.name
    return {
        f"{title}: {what}": end - start
        for title, before, after in zip(titles, readings, readings[1:])
        for what, start, end in zip(("instructions", "pages sent"), before, after)
    }


def incompressible(lab: Lab) -> Iterator[Row]:
    """What the pool costs on data that it cannot help with."""
    with lab.second(lab.guest.kernel, counting=True) as counted:
        counted.guest.run("echo 0 >/sys/devices/system/cpu/cpu1/online")
        program = Program(counted, *next(iter(RANDOM.items())))
        pairs = [
            [_work_on_noise(counted, program, compress) for compress in (True, False)]
            for _ in lab.runs
        ]
    on, off = (columns(side) for side in zip(*pairs))
    for name in on:
        # Patterns that only read send next to nothing either way.
        if min(off[name]) > WINDOW / 8:
            yield Row(f"pool / none, {name}", on[name], off[name], at_most=1.05)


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
