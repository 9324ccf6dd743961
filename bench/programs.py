# SPDX-License-Identifier: MIT
"""Real programs: against swap over NBD, with and without zswap, and jemalloc."""

import random
import re
from collections.abc import Iterator
from statistics import geometric_mean, median

from harness.guest import quote
from harness.shell import Failure, say

from .lab import JEMALLOC, NETMALLOC, PAGE_CLUSTERS, PROGRAMS, Lab, Outcome
from .results import Row

SQL = """
create table t(k integer primary key, v blob);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 20000)
insert into t select i, randomblob(1500) from n;
with recursive n(i) as (select 1 union all select i + 1 from n where i < 5000)
select sum(length(hex(v))) from n, t where k = i * 7919 % 20000;
update t set v = randomblob(1500) where k % 3 = 0;
select count(*) from t where substr(v, 1400) is not null;
"""
K_MEANS = """
import numpy
points = numpy.random.default_rng(1).integers(0, 1 << 30, (64, 2048, 64))
centres = points[0, :2].copy()
for _ in range(3):
    sums, counts = numpy.zeros_like(centres), numpy.zeros(2, int)
    for block in points:
        scores = (block >> 16) @ (centres.T >> 16) * 2 - ((centres >> 16) ** 2).sum(1)
        nearest = scores.argmax(1)
        for k in range(2):
            sums[k] += block[nearest == k].sum(0)
        counts += numpy.bincount(nearest, minlength=2)
    centres = sums // counts[:, None]
print(counts, centres.sum())
"""
REDIS = """
{far} redis-server --port 0 --unixsocket /tmp/redis --save '' >/dev/null &
until redis-cli -s /tmp/redis ping >/dev/null 2>&1; do sleep 0.05; done
redis-cli -s /tmp/redis --pipe <{commands} | tail -1
redis-cli -s /tmp/redis shutdown nosave; wait
"""


def _commands(lab: Lab) -> dict[str, str]:
    """Make the inputs. In each command, {far} goes before the program."""
    generator = random.Random(1)
    share = lab.guest.share
    lines = (
        generator.randbytes(400).replace(b"\n", b" ") + b"\n" for _ in range(40000)
    )
    (share / "lines").write_bytes(b"".join(lines))
    (share / "noise").write_bytes(generator.randbytes(1 << 17) * 96)
    with (share / "commands").open("wb") as file:
        for key in range(8000):
            value = generator.randbytes(3000)
            file.write(
                b"*3\r\n$3\r\nSET\r\n$5\r\n%05d\r\n$3000\r\n%s\r\n" % (key, value)
            )
        for _ in range(8000):
            file.write(b"GETRANGE %05d 2000 2010\r\n" % generator.randrange(8000))
    lab.guest.run(f"cp {quote(share)}/* /tmp")
    return {
        "sort": "{far} sort /tmp/lines | cksum",
        "xz": "{far} xz -T1 --lzma2=preset=1,dict=4M -c /tmp/noise | cksum",
        "sqlite3": "{far} " + quote("sqlite3", ":memory:", SQL),
        "NumPy k-means": "{far} " + quote("python3", "-c", K_MEANS),
        "redis": REDIS.replace("{commands}", "/tmp/commands"),
    }


class _Program:
    def __init__(self, lab: Lab, name: str, command: str) -> None:
        self._lab, self._name, self._command = lab, name, command
        self.last = Outcome("", True, 0, 0)
        # This run also brings the program's files into the page cache.
        stats = quote(NETMALLOC, "run", "--stats", "--local", "1T", "--")
        process = lab.guest.attempt(command.replace("{far}", stats))
        self._expected = process.check()
        self.heap = int(
            float(re.findall(r"at most ([\d.]+)M", process.err)[0]) * 2**20
        )

    def time(self, prefix: str, limit: int = 0, cluster: int = 0) -> list[float]:
        """Return the run's time, or nothing if the OOM killer ended it."""
        self.last = self._lab.confined(
            self._command.replace("{far}", prefix), limit, cluster
        )
        if self.last.finished and self.last.output != self._expected:
            raise Failure(f"{self._name}: the results differ")
        return [self.last.seconds] if self.last.finished else []

    def time_far(self, window: int) -> list[float]:
        return self.time(quote(NETMALLOC, "run", "--local", window, "--"))


def _compare(lab: Lab, name: str, program: _Program, goal: float) -> Iterator[Row]:
    ours, fitting, plain, zswapped = [], [], [], []
    swapped: dict[int, list[float]] = {cluster: [] for cluster in PAGE_CLUSTERS}
    for _ in lab.runs:
        plain += program.time(JEMALLOC)
        fitting += program.time_far(2 * program.heap)
        ours += program.time_far(program.heap // 2)
        limit = program.last.peak_bytes
        for cluster, times in swapped.items():
            times += program.time("", limit, cluster)
        # The first run that the peer survives shows which setting is its best.
        if finished := [cluster for cluster in swapped if swapped[cluster]]:
            best = min(finished, key=lambda cluster: swapped[cluster])
            swapped = {best: swapped[best]}
            with lab.zswap():
                zswapped += program.time("", limit, best)
    yield Row(f"{name}, all local / on jemalloc: time", fitting, plain, at_most=1.1)
    if not finished:
        yield Row(f"{name}: seconds", ours, note="NBD never finished")
        return
    note = (
        f"heap {program.heap >> 20} MiB; RAM {median(plain):.1f} s, netmalloc"
        f" {median(ours):.1f} s, NBD {median(swapped[best]):.1f} s"
        f" at page-cluster {best}"
    )
    yield Row(f"{name}, 50% local", swapped[best], ours, goal, None, True, note)
    title = f"{name}, 50% local, against zswap and NBD"
    if zswapped:
        yield Row(title, zswapped, ours, note=f"they took {median(zswapped):.1f} s")
    else:
        yield Row(f"{title}: seconds", ours, note="they never finished")


def graph(lab: Lab) -> Iterator[Row]:
    program = _Program(lab, "PageRank", "{far} " + quote(PROGRAMS / "pagerank"))
    return _compare(lab, "PageRank", program, 1.8)


def real_programs(lab: Lab) -> Iterator[Row]:
    speedups = []
    for name, command in _commands(lab).items():
        say(name)
        for row in _compare(lab, name, _Program(lab, name, command), 1):
            speedups += [row.value] if row.against_nbd else []
            yield row
    title = f"geometric mean of {len(speedups)} programs"
    yield Row(title, [geometric_mean(speedups)], at_least=1.5, against_nbd=True)
