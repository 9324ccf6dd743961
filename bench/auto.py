# SPDX-License-Identifier: MIT
"""--local auto, on a program whose hot set is a fifth of its heap and then moves."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import mean

from harness.guest import GuestProcess, quote
from harness.shell import BUILD, Failure, say

from .lab import CGROUP, NETMALLOC, MEMORY_DRIVER, Lab
from .results import Row

HEAP, HOT = 20480, 4096
PHASE_SECONDS, SETTLED_SECONDS = 40, 20
SHARE = 0.05


@dataclass
class Sample:
    seconds: float
    local: float  # as a multiple of the hot set
    stalled: float  # seconds so far


def _share(first: Sample, last: Sample) -> float:
    return (last.stalled - first.stalled) / (last.seconds - first.seconds)


def _watch(lab: Lab, options: list[str], verb: str) -> list[Sample]:
    samples = []

    def follow(process: GuestProcess) -> None:
        process.write(f"{verb} {HEAP}\nfill 0 {HEAP} 1\n")
        process.until(lambda: process.out.count("ok") == 2, 600)
        start = time.monotonic()
        for phase in 0, 1:
            process.write(f"roam {2 * phase * HOT} {HOT} 1\n")
            while (now := time.monotonic() - start) < (phase + 1) * PHASE_SECONDS:
                local = int(lab.guest.read(f"{CGROUP}/memory.current"))
                pressure = lab.guest.read(f"{CGROUP}/memory.pressure")
                stalled = int(re.findall(r"total=(\d+)", pressure)[0])
                samples.append(Sample(now, local / 4096 / HOT, stalled / 1e6))
                time.sleep(0.5)

    command = quote(NETMALLOC, "run", *options, "--local", "auto", "--", MEMORY_DRIVER)
    if lab.confined(command, meanwhile=follow).output != "ok\n" * 4:
        raise Failure("the program failed")
    return samples


def _rows(title: str, runs: list[list[Sample]]) -> Iterator[Row]:
    for phase, when in enumerate(["", ", after the move"], 1):
        end = phase * PHASE_SECONDS
        settled = [
            [each for each in samples if 0 < end - each.seconds < SETTLED_SECONDS]
            for samples in runs
        ]
        sizes = [mean(each.local for each in late) for late in settled]
        yield Row(f"{title}: local / hot set{when}", sizes, at_most=1.5)
        shares = [_share(late[0], late[-1]) for late in settled]
        yield Row(f"{title}: waiting / its goal{when}", shares, [SHARE], 0.5, 2)


def _plot(runs: dict[str, list[Sample]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    sizes, shares = figure.subplots(2, sharex=True)
    for title, samples in runs.items():
        times = [each.seconds for each in samples]
        sizes.plot(times, [each.local for each in samples], label=title)
        spans = zip(samples, samples[4:])
        shares.plot(times[4:], [100 * _share(*span) for span in spans])
    for axes, goal in (sizes, 1), (shares, 100 * SHARE):
        axes.axhline(goal, color="black", linewidth=1)
        axes.axvline(PHASE_SECONDS, color="grey", linestyle=":")
        axes.set_ylim(bottom=0)
    sizes.set(ylabel="local / hot set")
    sizes.legend()
    shares.set(ylabel="% of time waiting")
    shares.set(xlabel=f"seconds; the hot set moves at {PHASE_SECONDS}")
    figure.savefig(BUILD / "auto.png", dpi=90)
    say(f"wrote {BUILD / 'auto.png'}")


def moving_hot_set(lab: Lab) -> Iterator[Row]:
    # After this run, the program's files are charged to another cgroup.
    lab.guest.run(quote(NETMALLOC, "run", "--", MEMORY_DRIVER))
    pager, swap = [], []
    for _ in lab.runs:
        pager.append(_watch(lab, [], "alloc"))
        with lab.swapping_to_us():
            swap.append(_watch(lab, ["--all"], "map"))
    runs = {"--local auto": pager, "--all --local auto": swap}
    for title, each in runs.items():
        yield from _rows(title, each)
    _plot({title: each[-1] for title, each in runs.items()})
