# SPDX-License-Identifier: MIT
"""What services care for: many threads, and the slowest of their waits."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from statistics import median

from harness import network
from harness.guest import GuestProcess, quote
from harness.shell import Failure, run

from .access import WINDOW, patterns
from .lab import (
    JEMALLOC,
    NETMALLOC,
    PROGRAMS,
    MEMORY_DRIVER,
    Figures,
    Lab,
    columns,
    parse,
)
from .results import NBD, Row

PORT = 11211
MEMCACHED = f"memcached -u root -m 128 -t 4 -l {network.GUEST} -p {PORT}"
HALF_THE_CACHE = "28M"
# Shares of the rate that the peer reaches when it is asked as fast as it answers.
LOADS = 0.9, 0.8, 0.7, 0.6, 0.5
# A load is sustained if its end is answered no later than this.
LAG = 1.02
NEIGHBOUR = "/sys/fs/cgroup/neighbour"
THROTTLED = "10000 100000"
JOBS = 50_000
CONTROLLERS = "/sys/fs/cgroup/cgroup.subtree_control"


def threads(lab: Lab) -> Iterator[Row]:
    ours, theirs = [], []
    for _ in lab.runs:
        with lab.delayed("2ms"):
            far = lab.confined(quote(*patterns(WINDOW, "one_of_32", "all_of_32")))
            peer = lab.confined(quote(*patterns(0, "all_of_32")), far.peak_bytes)
        ours.append(parse(far.output))
        theirs.append(parse(peer.output))
    us, nbd = columns(ours), columns(theirs)
    if len({*us["all_of_32.sum"], *nbd["all_of_32.sum"]}) != 1:
        raise Failure("the results differ")
    title, times = "32 threads, 2 ms added", us["all_of_32"]
    yield Row(f"{title} / one thread", [32 * t for t in us["one_of_32"]], times, 12)
    if not nbd["all_of_32"]:
        yield Row(f"{title}: seconds", times, note="NBD never finished")
        return
    note = f"netmalloc {median(times):.2f} s, NBD {median(nbd['all_of_32']):.2f} s"
    yield Row(title, nbd["all_of_32"], times, 2.5, None, NBD, note)


def _load(what: object) -> Figures:
    return parse(run(PROGRAMS / "cache_load", network.GUEST, str(PORT), str(what)))


class _Cache:
    """A run of memcached. Without a rate, it finds the highest that it sustains."""

    def __init__(self, lab: Lab, prefix: str, limit: int, rate: float = 0) -> None:
        self.rate = rate
        command = f"{prefix} {MEMCACHED} & read end; kill $!; wait"
        self.peak = lab.confined(command, limit, meanwhile=self._serve).peak_bytes

    def _serve(self, process: GuestProcess) -> None:
        _load("fill")
        _load(0)  # brings the popular keys back
        self.fastest = _load(0)["rate"]
        for self.rate in [self.rate] if self.rate else self._candidates():
            figures = _load(self.rate)
            if LAG * figures["rate"] >= self.rate:
                break
        self.p99 = figures["p99_us"] / 1000

    def _candidates(self) -> list[float]:
        return [share * self.fastest for share in LOADS]


def memcached(lab: Lab) -> Iterator[Row]:
    far = quote(NETMALLOC, "run", "--local", HALF_THE_CACHE, "--")
    lab.guest.run(f"{far} memcached -V")  # so that its files count on neither side
    limit = _Cache(lab, far, 0).peak
    ours, theirs = [], []
    for _ in lab.runs:
        theirs.append(_Cache(lab, JEMALLOC, limit))
        ours.append(_Cache(lab, far, 0, theirs[-1].rate))
    tails = [[cache.p99 for cache in side] for side in (theirs, ours)]
    note = (
        f"NBD {median(tails[0]):.1f} ms, netmalloc {median(tails[1]):.1f} ms,"
        f" at {median(cache.rate for cache in ours):.0f} requests a second"
    )
    yield Row(
        "memcached, 50% local: NBD's p99 / ours", tails[0], tails[1], 2, note=note
    )
    rates = [[cache.fastest for cache in side] for side in (ours, theirs)]
    yield Row("memcached, 50% local", rates[0], rates[1], peer=NBD)


@contextlib.contextmanager
def _neighbour(
    lab: Lab, pattern: str, cpu_max: str, swaps: bool = False
) -> Iterator[None]:
    lab.guest.run(f"echo +cpu >{CONTROLLERS}; mkdir {NEIGHBOUR}")
    if swaps:
        lab.guest.run(f"echo {WINDOW * 4096} >{NEIGHBOUR}/memory.max")
    command = quote(*patterns(0 if swaps else WINDOW, "await_line", *[pattern] * 1000))
    process = lab.guest.start(f"echo $$ >{NEIGHBOUR}/cgroup.procs; exec {command}")
    process.until(lambda: process.out, 600)
    lab.guest.run(f"echo {cpu_max} >{NEIGHBOUR}/cpu.max")
    process.write("\n")
    yield
    if process.status is not None:
        raise Failure(f"the neighbour ended early: {process.err}")
    process.signal(signal.SIGKILL)
    process.wait()
    lab.guest.run(f"rmdir {NEIGHBOUR}; echo -cpu >{CONTROLLERS}")


def _rows(
    what: str, alone: list[float], beside: dict[str, list[float]]
) -> Iterator[Row]:
    for name, waits in beside.items():
        note = f"alone {median(alone):.0f} us, beside it {median(waits):.0f} us"
        yield Row(f"{what}, alone / beside {name}", alone, waits, 0.5, note=note)


def neighbours(lab: Lab) -> Iterator[Row]:
    kinds = {
        "a scan": ("read_in_order", "max"),
        "paging under cpu.max of 10%": ("random_threads", THROTTLED),
    }

    def p99() -> float:
        return lab.figures(*patterns(WINDOW, "latency"))["p99_us"]

    alone = []
    beside: dict[str, list[float]] = {name: [] for name in kinds}
    for _ in lab.runs:
        alone.append(p99())
        for name, (pattern, cpu_max) in kinds.items():
            with _neighbour(lab, pattern, cpu_max):
                beside[name].append(p99())
    yield from _rows("p99 wait", alone, beside)


@contextlib.contextmanager
def _open_jobs(lab: Lab) -> Iterator[None]:
    process = lab.guest.start(f"ulimit -n {2 * JOBS}; exec {quote(MEMORY_DRIVER)}")
    process.write(f"jobs {JOBS}\n")
    process.until(lambda: process.out, 600)
    yield
    process.write("")
    process.check()


def swap_neighbours(lab: Lab) -> Iterator[Row]:
    kinds: dict[str, Callable[[], contextlib.AbstractContextManager[None]]] = {
        "swapping under cpu.max of 10%": lambda: _neighbour(
            lab, "random_threads", THROTTLED, swaps=True
        ),
        f"{JOBS} open jobs": lambda: _open_jobs(lab),
    }

    def p99() -> float:
        launch = NETMALLOC, "run", "--all", "--local", WINDOW * 4096, "--"
        return lab.figures(*launch, *patterns(0, "latency"))["p99_us"]

    alone = []
    beside: dict[str, list[float]] = {name: [] for name in kinds}
    with lab.swapping_to_us():
        for _ in lab.runs:
            alone.append(p99())
            for name, neighbour in kinds.items():
                with neighbour():
                    beside[name].append(p99())
    yield from _rows("--all, p99 wait", alone, beside)
