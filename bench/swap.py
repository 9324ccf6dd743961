# SPDX-License-Identifier: MIT
"""Language runtimes under run --all, against peers that have the same limit."""

import contextlib
import functools
from collections.abc import Iterator
from statistics import median

from harness import runtimes
from harness.guest import quote
from harness.shell import ROOT, Failure, say

from .lab import LONGEST_RUN, PROGRAMS, Lab, Outcome, Peer
from .programs import copy_inputs
from .results import NBD, ZSWAP, Row, mean_row

TABLE_MEBIBYTES = 64
ROOMY = 1 << 30
ORDERS = {
    # QEMU can run stale code if another CPU patches it meanwhile: see harness/int3/.
    "Java": quote("java", "-Xbatch", "-cp", PROGRAMS, "Orders"),
    "Go": quote(PROGRAMS / "orders-go"),
    "Node.js": quote("node", ROOT / "bench/workloads/orders.js"),
}


class _Runtime:
    """Its output must be the answer, or without one that of a plain run."""

    def __init__(self, lab: Lab, name: str, command: str, answer: str = "") -> None:
        say(name)
        self.lab, self.name, self._command = lab, name, command
        # After this run, the program's files count on neither side.
        output = lab.guest.run(command, 1800)
        self._expected = answer or output

    def run(
        self, limit: int = 0, cluster: int = 0, timeout: float = LONGEST_RUN
    ) -> Outcome:
        outcome = self.lab.confined(self._command, limit, cluster, timeout)
        return outcome.checked(self.name, self._expected)

    def seconds_far(self, limit: int) -> float:
        outcome = self.lab.run_all(self._command, limit)
        if not outcome.finished:
            raise Failure(f"{self.name} was killed under --all")
        return outcome.checked(self.name, self._expected).seconds


def _tables(lab: Lab) -> Iterator[_Runtime]:
    answer = runtimes.answer(TABLE_MEBIBYTES)
    for name in "Java", "Go", "Node.js":
        command = f"{runtimes.COMMANDS[name]} {TABLE_MEBIBYTES}"
        yield _Runtime(lab, name, command, answer)


def _half_local(program: _Runtime, zswap: bool) -> Row:
    lab = program.lab
    ours, peer = [], Peer(lab, zswap)
    limit = program.run().peak_bytes // 2
    for _ in lab.runs:
        with lab.zswap() if zswap else contextlib.nullcontext():
            ours.append(program.seconds_far(limit))
        peer.run(functools.partial(program.run, limit))
    return peer.row(f"--all, {program.name}, 50% local", ours)


def against_nbd(lab: Lab) -> Iterator[Row]:
    rows = []
    for program in _tables(lab):
        rows.append(_half_local(program, zswap=False))
        yield rows[-1]
    yield mean_row("--all, geometric mean of {} programs", rows, NBD, 1.4)


def against_zswap(lab: Lab) -> Iterator[Row]:
    copy_inputs(lab)
    rows = []
    with lab.delayed("1ms"):
        for name, command in ORDERS.items():
            program = _Runtime(lab, name, f"{command} /tmp/orders.csv")
            row = _half_local(program, zswap=True)
            row.name += ", 1ms added"
            rows.append(row)
            yield row
    yield mean_row("--all, geometric mean of {}, 1ms added", rows, ZSWAP, 1)


def roomy(lab: Lab) -> Iterator[Row]:
    for program in _tables(lab):
        ours, plain = [], []
        for _ in lab.runs:
            plain.append(program.run().seconds)
            ours.append(program.seconds_far(ROOMY))
        note = f"--all {median(ours):.2f} s, plain {median(plain):.2f} s"
        title = f"--all, {program.name}, all local / plain: time"
        yield Row(title, ours, plain, at_most=1.03, note=note)
