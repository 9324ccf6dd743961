# SPDX-License-Identifier: MIT
"""The server, natively: against nbdkit, against a plain file, and restarting."""

import contextlib
import itertools
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, median

from harness.server import Server
from harness.shell import run

from .lab import PROGRAMS, Figures, Lab, columns, nbdkit, parse
from .results import Row

HOST = "127.0.0.1"
CLIENT_COUNTS = 1, 4, 16
SECONDS = 1
RATE = "pages_a_second"
USUAL_MEBIBYTES = 64
LIMIT_MEBIBYTES = 128
COLD_SECONDS = 2

Endpoint = tuple[str, int]


def _clients(
    peer: Endpoint, clients: int, op: str, pages: int, seconds: float = SECONDS
) -> list[str]:
    words = PROGRAMS / "clients", peer[0], HOST, peer[1], clients, op, pages, seconds
    return [str(word) for word in words]


def _beside_bulk_writes(peer: Endpoint) -> Figures:
    bulk = _clients(peer, 1, "write", 64, SECONDS + 0.3)
    with subprocess.Popen(bulk, stdout=subprocess.DEVNULL):
        return parse(run(*_clients(peer, 1, "read", 1)))


def _against_nbdkit(lab: Lab, peers: list[Endpoint]) -> Iterator[Row]:
    cells = []
    for pages, op in itertools.product((1, 64), ("read", "write")):
        rates = []
        for clients in CLIENT_COUNTS:
            pairs = [
                [parse(run(*_clients(peer, clients, op, pages))) for peer in peers]
                for _ in lab.runs
            ]
            ours, theirs = (columns(side) for side in zip(*pairs))
            note = (
                f"native; {median(ours[RATE]) / 256:.0f} MiB/s; 99th percentile"
                f" {median(ours['p99_us']):.0f} us,"
                f" nbdkit {median(theirs['p99_us']):.0f}"
            )
            title = f"{op} {pages}, {clients} clients: rate / nbdkit's"
            cells.append(Row(title, ours[RATE], theirs[RATE], 1, note=note))
            rates.append(ours[RATE])
            yield cells[-1]
        yield Row(f"{op} {pages}: rate of 16 clients / of 1", rates[-1], rates[0], 1)
        yield Row(f"{op} {pages}: rate of 16 clients / of 4", rates[-1], rates[1], 1)
    mean = geometric_mean(cell.value for cell in cells)
    yield Row(f"geometric mean of {len(cells)} rates / nbdkit's", [mean], at_least=1.3)

    pairs = [[_beside_bulk_writes(peer) for peer in peers] for _ in lab.runs]
    waits = [columns(side)["p99_us"] for side in zip(*pairs)]
    title = "reads beside bulk writes: 99th percentile / nbdkit's"
    yield Row(title, waits[0], waits[1], at_most=1, note=f"{median(waits[0]):.0f} us")


def _restart(mebibytes: int) -> float:
    """Return the time from SIGTERM until the next server listens."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        options = "--capacity=1G", f"--store=file:{directory}/pages"
        with Server(HOST, *options) as server:
            run(*_clients(("netmalloc", server.port), mebibytes // 16, "read", 1, 0))
            start = time.monotonic()
        with Server(HOST, *options) as server:
            assert f"with {mebibytes * 256} pages" in server.log()
            return time.monotonic() - start


def shared_server(lab: Lab) -> Iterator[Row]:
    with Server(HOST) as server, nbdkit(HOST) as port:
        yield from _against_nbdkit(lab, [("netmalloc", server.port), ("nbd", port)])
    small, large = (
        [_restart(times * USUAL_MEBIBYTES) for _ in lab.runs] for times in (1, 10)
    )
    note = f"native; {median(small):.2f} s and {median(large):.2f} s"
    yield Row("restart at 640 MiB / at 64 MiB: time", large, small, None, 10, note=note)


@contextlib.contextmanager
def _limited_memory() -> Iterator[list[str]]:
    """Give a prefix that runs a command in a new cgroup, within our own limits."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    own = dict(line.split(":", 2)[1:] for line in lines)
    if "memory" in own:
        parent, limit = f"memory{own['memory']}", "memory.limit_in_bytes"
    else:
        parent, limit = os.path.dirname(own[""]), "memory.max"
    cgroup = Path(tempfile.mkdtemp(dir=f"/sys/fs/cgroup/{parent}"))
    try:
        (cgroup / limit).write_text(f"{LIMIT_MEBIBYTES}M")
        yield ["sh", "-ec", 'echo $$ >"$0/cgroup.procs"; exec "$@"', str(cgroup)]
    finally:
        cgroup.rmdir()


def _cold_time(op: str, advice: int | None) -> float:
    """Return the milliseconds for 64 pages: ours, or a plain file's with advice."""
    client = PROGRAMS / "clients"
    work = [str(word) for word in (1, op, 64, COLD_SECONDS, 4 * LIMIT_MEBIBYTES)]
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        path = f"{directory}/pages"
        with _limited_memory() as limited:
            if advice is not None:
                output = run(*limited, client, "file", path, str(advice), *work)
            else:
                with Server(HOST, "--store", path, prefix=limited) as server:
                    output = run(client, "netmalloc", HOST, str(server.port), *work)
    return 64_000 / parse(output)[RATE]


def cold_file(lab: Lab) -> Iterator[Row]:
    sides = None, os.POSIX_FADV_NORMAL, os.POSIX_FADV_RANDOM
    for op in "read", "write":
        runs = [[_cold_time(op, side) for side in sides] for _ in lab.runs]
        ours, *plain = ([*times] for times in zip(*runs))
        best = min(plain, key=median)
        note = f"native; {median(ours):.3f} ms and {median(best):.3f} ms"
        title = f"cold file, {op} 64: time / p{op}'s"
        yield Row(title, ours, best, at_most=1.5, note=note)
        with Server(HOST) as server:
            command = _clients(("netmalloc", server.port), 1, op, 64)
            times = [64_000 / parse(run(*command))[RATE] for _ in lab.runs]
        yield Row(f"a store in memory, {op} 64: time / that p{op}'s", times, best)
