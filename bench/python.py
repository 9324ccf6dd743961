# SPDX-License-Identifier: MIT
"""The Python package, against netmalloc run, numpy.memmap and multiprocessing."""

import contextlib
from collections.abc import Iterator
from statistics import median

from harness import network
from harness.guest import quote
from harness.shell import BUILD, Failure

from .lab import LONGEST_RUN, NETMALLOC, Figures, Lab, columns, nbdkit, parse
from .programs import WORKLOADS
from .results import Row

GUEST_MEBIBYTES = 384
READ_AHEAD_KIBIBYTES = 128, 1024, 4096
START_SECONDS = 15  # more than Python takes to import pandas
PYTHON = "env", f"PYTHONPATH={BUILD / 'python'}", "python3"
WORK = {"groupby": "pandas group-by", "numpy": "NumPy"}


@contextlib.contextmanager
def _small_guest(lab: Lab) -> Iterator[Lab]:
    """Give a guest without swap, which has an NBD disk at /mnt."""
    with nbdkit(network.HOST) as port:
        with lab.second(lab.guest.kernel, megabytes=GUEST_MEBIBYTES) as small:
            small.guest.run(
                f"modprobe nbd && nbd-client {network.HOST} {port} /dev/nbd0 -C 2"
                " && mkfs.ext4 -q -O ^has_journal /dev/nbd0 && mount /dev/nbd0 /mnt"
            )
            yield small


class _Memmap:
    """numpy.memmap on the NBD disk. Its first run finds the best read-ahead."""

    def __init__(self, lab: Lab, program: tuple[object, ...]) -> None:
        self._lab, self._program = lab, program
        self.read_ahead = 0

    def _run(self, read_ahead: int, seconds: float) -> Figures:
        """Return nothing if it takes longer than that."""
        guest = self._lab.guest
        guest.run(f"echo {read_ahead} >/sys/block/nbd0/queue/read_ahead_kb")
        command = quote("timeout", seconds, *self._program, "/mnt/table")
        output = guest.run(f"{command} || [ $? = 124 ]", LONGEST_RUN)
        guest.run("rm /mnt/table && sync")
        return parse(output)

    def run(self) -> Figures:
        if self.read_ahead:
            return self._run(self.read_ahead, LONGEST_RUN)
        best = {"seconds": LONGEST_RUN}
        for size in READ_AHEAD_KIBIBYTES:
            trial = self._run(size, best["seconds"] + START_SECONDS)
            if trial and trial["seconds"] < best["seconds"]:
                best, self.read_ahead = trial, size
        return best


def _array_rows(lab: Lab, work: str) -> Iterator[Row]:
    program = *PYTHON, WORKLOADS / "arrays.py", work, 2 * GUEST_MEBIBYTES
    memmap = _Memmap(lab, program)
    runs = [
        (
            memmap.run(),
            lab.figures(*program, "advised"),
            lab.figures(NETMALLOC, "run", "--", *program, "plain"),
            lab.figures(*program, "far"),
        )
        for _ in lab.runs
    ]
    if len({figures["result"] for run in runs for figures in run}) != 1:
        raise Failure(f"{WORK[work]}: the results differ")
    mapped, advised, whole, far = (columns(side)["seconds"] for side in zip(*runs))
    for name, ours in ("with advice", advised), ("without advice", far):
        title = f"{WORK[work]} {name}: times the speed of"
        note = f"ours {median(ours):.1f} s"
        yield Row(f"{title} run", whole, ours, 1, note=note)
        note = f"read-ahead {memmap.read_ahead} KiB"
        yield Row(f"{title} memmap", mapped, ours, 1, note=note)


def arrays(lab: Lab) -> Iterator[Row]:
    with _small_guest(lab) as small:
        for work in WORK:
            yield from _array_rows(small, work)


def frames(lab: Lab) -> Iterator[Row]:
    program = *PYTHON, WORKLOADS / "pass_frames.py"
    runs = [
        [lab.figures(*program, way) for way in ("topic", "queue")] for _ in lab.runs
    ]
    topic, queue = (columns(side)["milliseconds"] for side in zip(*runs))
    note = f"ours {median(topic):.1f} ms"
    yield Row(
        "4 MiB frames: times multiprocessing.Queue's speed", queue, topic, 2, note=note
    )
