# SPDX-License-Identifier: MIT
"""Named heaps: in the guest, and natively, since they do not page here."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from harness.shell import run, say

from .lab import JEMALLOC, NETMALLOC, PROGRAMS, Figures, Lab, columns, parse
from .results import Row

RUNS = 9  # they are short
# The title, our way, the peer's way, and the target.
COMPARISONS = [
    ("malloc and free in a heap / jemalloc", "inside", "plain", 1.3),
    ("CPU time of components / processes", "components", "processes", 0.8),
]


def _compare(
    where: str, measure: Callable[..., Figures], *far: object
) -> Iterator[Row]:
    for title, ours, theirs, target in COMPARISONS:
        table = columns(
            {way: measure(*prefix, PROGRAMS / "heaps", way)["ns"]}
            for _ in range(RUNS)
            for way, prefix in ((ours, far), (theirs, JEMALLOC.split()))
        )
        times = table[ours], table[theirs]
        note = f"{median(times[0]):.1f} and {median(times[1]):.1f} ns"
        yield Row(f"{title}, {where}", *times, at_most=target, note=note)


def named_heaps(lab: Lab) -> Iterator[Row]:
    yield from _compare("guest", lab.figures, NETMALLOC, "run", "--")
    if "ospke" not in Path("/proc/cpuinfo").read_text().split():
        say("SKIPPED the native rows: this machine has no protection keys")
        return
    preload = f"LD_PRELOAD={PROGRAMS / 'native-heap.so'}"
    yield from _compare("native", lambda *words: parse(run(*words)), "env", preload)
