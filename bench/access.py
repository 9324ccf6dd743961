# SPDX-License-Identifier: MIT
"""Access patterns: against swap over NBD, against the bare link, and at scale."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from harness import network
from harness.cluster import Cluster
from harness.guest import quote
from harness.server import Server
from harness.shell import Failure, say, wait_for

from .lab import (
    CGROUP,
    PAGE_CLUSTERS,
    PROGRAMS,
    MEMORY_DRIVER,
    Figures,
    Lab,
    columns,
    parse,
)
from .results import NBD, Row, mean_row

MEBIBYTES = 64
PAGES = MEBIBYTES * 256
WINDOW = PAGES // 4
# In the order that they run. The peer may not survive the last two.
TARGETS = {
    "read_in_order": ("read in order", 3),
    "stride_up": ("constant stride, forwards", 6),
    "stride_down": ("constant stride, backwards", 6),
    "random_reads": ("random reads", 1.8),
    "random_threads": ("random reads, four threads", 2),
    "hot_set": ("updates to a hot set, with cold traffic", 1.8),
    "overwrite": ("overwrite in order", 3.5),
}


def patterns(window: int, *names: str, mebibytes: int = MEBIBYTES) -> list[object]:
    return [PROGRAMS / "patterns", mebibytes, window, *names]


def _bare_link(lab: Lab) -> Figures:
    return lab.figures(PROGRAMS / "link", "netmalloc", network.HOST, lab.server.port)


@functools.cache
def _alternate(lab: Lab) -> dict[str | int, dict[str, list[float]]]:
    """Run the patterns on each side. NBD is a side for each vm.page-cluster."""
    runs: dict[str | int, list[Figures]] = defaultdict(list)
    plain = quote(*patterns(0, *TARGETS))
    for number in lab.runs:
        say(f"patterns, run {number + 1}")
        far = lab.confined(quote(*patterns(WINDOW, *TARGETS)))
        runs["netmalloc"].append(parse(far.output))
        runs["--all"].append(parse(lab.run_all(plain, far.peak_bytes).output))
        runs["RAM"].append(parse(lab.confined(plain).output))
        for cluster in PAGE_CLUSTERS:
            peer = lab.confined(plain, far.peak_bytes, cluster)
            runs[cluster].append(parse(peer.output))
    return {side: columns(each) for side, each in runs.items()}


def _against_nbd(lab: Lab, side: str, name: str, title: str, target: float) -> Row:
    tables = _alternate(lab)
    if len({each for table in tables.values() for each in table[f"{name}.sum"]}) != 1:
        raise Failure(f"{name}: the results differ")
    ours = tables[side][name]
    if len(ours) != len(lab.runs):
        raise Failure(f"{name}: a run of {side} was killed")
    finished = {c: tables[c][name] for c in PAGE_CLUSTERS if tables[c][name]}
    if not finished:
        return Row(f"{title}: seconds", ours, note="NBD never finished")
    best = min(finished, key=lambda cluster: median(finished[cluster]))
    note = (
        f"RAM {median(tables['RAM'][name]):.2f} s, {side} {median(ours):.2f} s,"
        f" NBD {median(finished[best]):.2f} s in {len(finished[best])} runs"
        f" at page-cluster {best}"
    )
    return Row(title, finished[best], ours, target, None, NBD, note)


def pager_against_nbd(lab: Lab) -> Iterator[Row]:
    for name, (title, target) in TARGETS.items():
        yield _against_nbd(lab, "netmalloc", name, title, target)
    tables, last = _alternate(lab), [*TARGETS][-1]
    kills = sum(len(lab.runs) - len(tables[c][last]) for c in PAGE_CLUSTERS)
    yield Row("runs of NBD that the OOM killer ended", [kills])


def swap_against_nbd(lab: Lab) -> Iterator[Row]:
    rows = [
        _against_nbd(lab, "--all", name, f"--all, {title}", 1.2)
        for name, (title, _) in TARGETS.items()
    ]
    yield from rows
    yield mean_row("--all, geometric mean of {} patterns", rows, NBD, 1.8)


def against_link(lab: Lab) -> Iterator[Row]:
    for delay in "", "1ms":
        with lab.delayed(delay) if delay else contextlib.nullcontext():
            names = ["latency"] if delay else ["read_in_order", "latency"]
            pairs = [
                (lab.figures(*patterns(WINDOW, *names)), _bare_link(lab))
                for _ in lab.runs
            ]
        ours, bare = (columns(side) for side in zip(*pairs))
        added = f", {delay} added" if delay else ""
        title = f"demand fault / bare round trip{added}"
        yield Row(title, ours["median_us"], bare["median_us"], at_most=1.3)
        for name in "median_us", "p99_us":
            note = f"bare link {median(bare[name]):.0f}"
            yield Row(f"fault latency{added}: {name}", ours[name], note=note)
        if not delay:
            per_page = [time * 1e6 / (2 * PAGES) for time in ours["read_in_order"]]
            note = f"bare link {median(bare['read_us']):.1f} us a page"
            title = "read in order / bare link's batched rate"
            yield Row(title, bare["read_us"], per_page, 0.7, note=note)


def prefetch(lab: Lab) -> Iterator[Row]:
    scans = "read_in_order stride_up stride_down two_streams thread_streams".split()
    command = patterns(WINDOW, *scans, "random_reads", "hot_after_scan")
    table = columns(lab.figures(*command) for _ in lab.runs)
    for name in scans:
        waits, pages = table[f"{name}.waits"], table[f"{name}.pages_in"]
        yield Row(f"waits / pages fetched: {name}", waits, pages, at_most=0.05)
    extra, pages = table["random_reads.prefetched"], table["random_reads.pages_in"]
    yield Row("prefetched / pages fetched: random_reads", extra, pages, at_most=0.05)
    yield Row(
        "share of a hot set lost to a scan", table["hot_after_scan.lost"], at_most=0.05
    )


def _bookkeeping(lab: Lab) -> float:
    """Return the share that the cgroup's slab memory is of 256 MiB in the store."""
    lab.guest.run(f"mkdir {CGROUP}")
    process = lab.guest.start(
        f"echo $$ >{CGROUP}/cgroup.procs; exec {quote(MEMORY_DRIVER)}"
    )
    process.write("window 4096\nalloc 65536\nmark 0 65536 1\n")
    wait_for(lambda: process.out.count("ok") == 3, "the pages to be written", 600)
    slab = parse(lab.guest.read(f"{CGROUP}/memory.stat"))["slab"]
    stored = lab.guest.counters()["stored"]
    process.write("")
    process.check()
    lab.guest.run(f"rmdir {CGROUP}")
    return slab / (stored * 4096)


def scale(lab: Lab) -> Iterator[Row]:
    def per_page(mebibytes: int) -> float:
        command = patterns(mebibytes * 64, "read_in_order", mebibytes=mebibytes)
        return lab.figures(*command)["read_in_order"] / mebibytes

    small, large = zip(
        *((per_page(MEBIBYTES), per_page(10 * MEBIBYTES)) for _ in lab.runs)
    )
    yield Row("time per page at ten times the data", [*large], [*small], at_most=1.2)
    shares = [_bookkeeping(lab) for _ in lab.runs]
    yield Row("bookkeeping / bytes stored", shares, at_most=0.01)
    table = columns(lab.figures(PROGRAMS / "regions") for _ in lab.runs)
    title = "netmalloc and netfree: a million / a thousand live"
    yield Row(title, table["million_us"], table["thousand_us"], at_most=2)


def cluster_store(lab: Lab) -> Iterator[Row]:
    command = patterns(WINDOW, "read_in_order", "overwrite")
    cluster = Cluster()
    built_in, clustered = [], []
    with Server(network.HOST, "--store", cluster.url, "--replicas", "1") as front:
        for _ in lab.runs:
            built_in.append(lab.figures(*command))
            with lab.using(front):
                clustered.append(lab.figures(*command))
    cluster.stop()
    for name in "read_in_order", "overwrite":
        times = columns(built_in)[name], columns(clustered)[name]
        yield Row(f"Redis Cluster's rate / built-in: {name}", *times, 0.5)
