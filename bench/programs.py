# SPDX-License-Identifier: MIT
"""Real programs: against swap over NBD, with and without zswap, and jemalloc."""

import contextlib
import functools
import re
from collections.abc import Iterator
from statistics import median

from harness.guest import quote
from harness.shell import ROOT, say

from . import data
from .lab import JEMALLOC, LONGEST_RUN, NETMALLOC, PROGRAMS, Lab, Outcome, Peer
from .results import NBD, ZSWAP, Row, mean_row

WORKLOADS = ROOT / "bench/workloads"
ORDERS = [
    "create table orders(id integer primary key, customer integer,"
    " email, status, placed, note, first, second, third)",
    ".import --csv /tmp/orders.csv orders",
    "create index by_customer on orders(customer)",
    "with recursive n(i) as (select 1 union all select i + 1 from n where i < 3000)"
    " select sum(length(third)) from n, orders where customer = i * 7919 % 20000",
    "select status, count(*) from orders group by status",
]
BLOBS = """
create table t(k integer primary key, v blob);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 20000)
insert into t select i, randomblob(1500) from n;
with recursive n(i) as (select 1 union all select i + 1 from n where i < 5000)
select sum(length(hex(v))) from n, t where k = i * 7919 % 20000;
update t set v = randomblob(1500) where k % 3 = 0;
select count(*) from t where substr(v, 1400) is not null;
"""
# The clients leave the cgroup, so that their memory counts on neither side.
REDIS = """
{far} redis-server --port 0 --unixsocket /tmp/redis --save '' >/dev/null &
echo 0 >/sys/fs/cgroup/cgroup.procs
until redis-cli -s /tmp/redis ping >/dev/null 2>&1; do sleep 0.05; done
redis-cli -s /tmp/redis --pipe </tmp/redis.txt | tail -1
redis-cli -s /tmp/redis shutdown nosave; wait
"""
# In each command, {far} goes before the program.
ORDINARY = {
    "Python": "{far} " + quote("python3", WORKLOADS / "records.py", "/tmp/orders.json"),
    "SQLite": "{far} " + quote("sqlite3", ":memory:", *ORDERS),
    "sort": "{far} sort /tmp/log.txt | cksum",
    "Redis": REDIS,
    "NumPy": "{far} " + quote("python3", WORKLOADS / "measurements.py"),
}
RANDOM = {
    "sort of random lines": "{far} sort /tmp/lines.bin | cksum",
    "SQLite with random blobs": "{far} " + quote("sqlite3", ":memory:", BLOBS),
    "xz of noise": "{far} xz -T1 --lzma2=preset=1,dict=4M -c /tmp/noise.bin | cksum",
}


@functools.cache
def copy_inputs(lab: Lab) -> None:
    data.write(lab.guest.share)
    lab.guest.run(f"cp {quote(lab.guest.share)}/*.* /tmp")


class Program:
    def __init__(self, lab: Lab, name: str, command: str) -> None:
        say(name)
        copy_inputs(lab)
        self.lab, self.name, self._command = lab, name, command
        # This run also brings the program's files into the page cache.
        stats = quote(NETMALLOC, "run", "--stats", "--local", "1T", "--")
        process = lab.guest.attempt(command.replace("{far}", stats))
        self._expected = process.check()
        self.heap = int(
            float(re.findall(r"at most ([\d.]+)M", process.err)[0]) * 2**20
        )

    def run(
        self,
        prefix: str = "",
        limit: int = 0,
        cluster: int = 0,
        timeout: float = LONGEST_RUN,
    ) -> Outcome:
        command = self._command.replace("{far}", prefix)
        outcome = self.lab.confined(command, limit, cluster, timeout)
        return outcome.checked(self.name, self._expected)

    def run_far(self, share: float, *options: str) -> Outcome:
        local = int(self.heap * share)
        return self.run(quote(NETMALLOC, "run", *options, "--local", local, "--"))


def _compare(program: Program, share: float, where: str, *names: str) -> list[Row]:
    """Return a row for each of the named peers."""
    lab, ours = program.lab, []
    peers = {name: Peer(lab, zswap=name == ZSWAP) for name in names}
    for _ in lab.runs:
        outcome = program.run_far(share)
        ours.append(outcome.seconds)
        for peer in peers.values():
            peer.run(functools.partial(program.run, "", outcome.peak_bytes))
    title = f"{program.name}, {share:.0%} local{where}"
    return [peer.row(title, ours) for peer in peers.values()]


def _table(
    programs: list[Program], share: float, delay: str, *peers: str
) -> Iterator[Row]:
    lab, rows = programs[0].lab, []
    where = f", {delay} added" if delay else ""
    with lab.delayed(delay) if delay else contextlib.nullcontext():
        for program in programs:
            for row in _compare(program, share, where, *peers):
                row.at_least = 1.1 if share == 0.5 and row.peer else None
                rows.append(row)
                yield row
    for peer in peers:
        if any(row.peer == peer for row in rows):
            title = f"geometric mean of {{}}, {share:.0%} local{where}"
            yield mean_row(title, rows, peer, 1.5)


def _ordinary(lab: Lab) -> list[Program]:
    return [Program(lab, name, command) for name, command in ORDINARY.items()]


def half_local(lab: Lab) -> Iterator[Row]:
    programs = _ordinary(lab)
    yield from _table(programs, 0.5, "", ZSWAP, NBD)
    yield from _table(programs, 0.5, "1ms", ZSWAP)


def fifth_local(lab: Lab) -> Iterator[Row]:
    programs = _ordinary(lab)
    for delay in "", "1ms":
        yield from _table(programs, 0.2, delay, ZSWAP)


def all_local(lab: Lab) -> Iterator[Row]:
    for program in _ordinary(lab):
        pairs = [(program.run_far(2), program.run(JEMALLOC)) for _ in lab.runs]
        ours, plain = ([each.seconds for each in side] for side in zip(*pairs))
        note = f"heap {program.heap >> 20} MiB; jemalloc {median(plain):.1f} s"
        title = f"{program.name}, all local / on jemalloc: time"
        yield Row(title, ours, plain, at_most=1.1, note=note)


def random_data(lab: Lab) -> Iterator[Row]:
    for name, command in RANDOM.items():
        yield from _compare(Program(lab, name, command), 0.5, "", ZSWAP, NBD)


def graph(lab: Lab) -> Iterator[Row]:
    program = Program(lab, "PageRank", "{far} " + quote(PROGRAMS / "pagerank"))
    zswap, nbd = _compare(program, 0.5, "", ZSWAP, NBD)
    nbd.at_least = 1.8
    yield from (zswap, nbd)
