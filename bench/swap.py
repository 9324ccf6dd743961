# SPDX-License-Identifier: MIT
"""run --all against swap over NBD, both under the same limit."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from harness import runtimes
from harness.guest import quote
from harness.shell import ROOT, Failure, say

from .access import TARGETS, WINDOW
from .access import patterns as pattern_command
from .lab import NETMALLOC, PAGE_CLUSTERS, PROGRAMS, Figures, Lab, Outcome, Peer
from .lab import columns, parse
from .programs import copy_inputs
from .results import NBD, ZSWAP, Row, mean_row

TABLE_MEBIBYTES = 64
ROOMY = 1 << 30
DEFAULT_PAGE_CLUSTER = 3
ORDERS = {
    # QEMU can run stale code if another CPU patches it meanwhile: see harness/int3/.
    "Java": quote("java", "-Xbatch", "-cp", PROGRAMS, "Orders"),
    "Go": quote(PROGRAMS / "orders-go"),
    "Node.js": quote("node", ROOT / "bench/workloads/orders.js"),
}


def _ours(lab: Lab, command: str, limit: int) -> Outcome:
    prefix = quote(NETMALLOC, "run", "--all", "--local", limit, "--")
    with lab.swapping_to_us():
        return lab.confined(f"{prefix} {command}", 0, DEFAULT_PAGE_CLUSTER)


def _row(
    title: str, ours: list[float], peers: dict[int, list[float]], target: float | None
) -> Row:
    finished = {cluster: times for cluster, times in peers.items() if times}
    if not finished:
        return Row(f"--all, {title}: seconds", ours, note="NBD never finished")
    best = min(finished, key=lambda cluster: median(finished[cluster]))
    note = (
        f"--all {median(ours):.2f} s, NBD {median(finished[best]):.2f} s"
        f" at page-cluster {best}"
    )
    return Row(f"--all, {title}", finished[best], ours, target, None, NBD, note)


def patterns(lab: Lab) -> Iterator[Row]:
    command, limit = quote(*pattern_command(0, *TARGETS)), WINDOW * 4096
    runs: list[Figures] = []
    peer_runs: dict[int, list[Figures]] = defaultdict(list)
    kills = 0
    for number in lab.runs:
        say(f"patterns, run {number + 1}")
        runs.append(parse(_ours(lab, command, limit).output))
        for cluster in PAGE_CLUSTERS:
            peer = lab.confined(command, limit, cluster)
            peer_runs[cluster].append(parse(peer.output))
            kills += not peer.finished

    ours, local = columns(runs), columns([parse(lab.confined(command).output)])
    peers = {cluster: columns(each) for cluster, each in peer_runs.items()}
    rows = []
    for name, (title, _) in TARGETS.items():
        tables = ours, local, *peers.values()
        if len({each for table in tables for each in table[f"{name}.sum"]}) != 1:
            raise Failure(f"{name}: the results differ")
        times = {cluster: table[name] for cluster, table in peers.items()}
        rows.append(_row(title, ours[name], times, 1.2))
    yield from rows
    yield mean_row("--all, geometric mean of {} patterns", rows, NBD, 1.8)
    yield Row("--all, runs of NBD that the OOM killer ended", [kills])


def _seconds(outcome: Outcome) -> list[float]:
    if outcome.finished and outcome.output != runtimes.answer(TABLE_MEBIBYTES):
        raise Failure("the results differ")
    return [outcome.seconds] if outcome.finished else []


def _warmed_up(lab: Lab) -> Iterator[tuple[str, str]]:
    for name in "Java", "Go", "Node.js":
        say(name)
        command = f"{runtimes.COMMANDS[name]} {TABLE_MEBIBYTES}"
        lab.guest.run(command)  # so that its files count on neither side
        yield name, command


def programs(lab: Lab) -> Iterator[Row]:
    rows = []
    for name, command in _warmed_up(lab):
        limit = lab.confined(command).peak_bytes // 2
        ours = []
        peers: dict[int, list[float]] = {cluster: [] for cluster in PAGE_CLUSTERS}
        for _ in lab.runs:
            ours += _seconds(_ours(lab, command, limit))
            for cluster, times in peers.items():
                times += _seconds(lab.confined(command, limit, cluster))
        rows.append(_row(f"{name}, 50% local", ours, peers, None))
        yield rows[-1]
    yield mean_row("--all, geometric mean of {} programs", rows, NBD, 1.4)


def _against_zswap(lab: Lab, name: str, command: str) -> Row:
    expected = lab.guest.run(command, 1800)
    limit = lab.confined(command).peak_bytes // 2

    def checked(outcome: Outcome) -> Outcome:
        if outcome.finished and outcome.output != expected:
            raise Failure(f"{name}: the results differ")
        return outcome

    ours, peer = [], Peer(lab, zswap=True)
    for _ in lab.runs:
        with lab.zswap():
            outcome = checked(_ours(lab, command, limit))
        if not outcome.finished:
            raise Failure(f"{name} was killed under --all")
        ours.append(outcome.seconds)
        peer.run(lambda *how: checked(lab.confined(command, limit, *how)))
    return peer.row(f"--all, {name}, 50% local, 1ms added", ours)


def against_zswap(lab: Lab) -> Iterator[Row]:
    copy_inputs(lab)
    rows = []
    with lab.delayed("1ms"):
        for name, command in ORDERS.items():
            rows.append(_against_zswap(lab, name, f"{command} /tmp/orders.csv"))
            yield rows[-1]
    yield mean_row("--all, geometric mean of {}, 1ms added", rows, ZSWAP, 1)


def roomy(lab: Lab) -> Iterator[Row]:
    for name, command in _warmed_up(lab):
        ours, plain = [], []
        for _ in lab.runs:
            plain += _seconds(lab.confined(command))
            ours += _seconds(_ours(lab, command, ROOMY))
        note = f"--all {median(ours):.2f} s, plain {median(plain):.2f} s"
        title = f"--all, {name}, all local / plain: time"
        yield Row(title, ours, plain, at_most=1.03, note=note)
