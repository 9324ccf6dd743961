# SPDX-License-Identifier: MIT
"""One guest with both netmalloc and swap over NBD, and ways to run things in it."""

import contextlib
import socket
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from statistics import median

from harness import network
from harness.cluster import free_port
from harness.guest import Guest, GuestProcess, quote
from harness.kernels import Kernel
from harness.qemu import Machine
from harness.server import Server
from harness.shell import BUILD, Failure, end_with_parent, wait_for

from .results import NBD, ZSWAP, Row

PROGRAMS = BUILD / "bench"
MEMORY_DRIVER = BUILD / "tests/programs/memory_driver"
NETMALLOC = BUILD / "netmalloc"
JEMALLOC = "env LD_PRELOAD=libjemalloc.so.2 PYTHONMALLOC=malloc"
PAGE_CLUSTERS = (0, 3, 5)
DEFAULT_PAGE_CLUSTER = 3
COMPRESSORS = ("lzo", "lz4", "zstd")
CGROUP = "/sys/fs/cgroup/bench"
LONGEST_RUN = 1800.0

Figures = dict[str, float]


def parse(output: str) -> Figures:
    return {name: float(value) for name, value in map(str.split, output.splitlines())}


def columns(runs: Iterable[Figures]) -> dict[str, list[float]]:
    table = defaultdict(list)
    for figures in runs:
        for name, value in figures.items():
            table[name].append(value)
    return table


@contextlib.contextmanager
def nbdkit(host: str) -> Iterator[int]:
    port = free_port()
    command = f"nbdkit -f -i {host} -p {port} memory 2G".split()
    with subprocess.Popen(
        command, stderr=subprocess.DEVNULL, preexec_fn=end_with_parent
    ) as process:

        def is_listening() -> bool:
            with socket.socket() as probe:
                return not probe.connect_ex((host, port))

        try:
            wait_for(is_listening, "nbdkit")
            yield port
        finally:
            process.kill()


@dataclass
class Outcome:
    output: str
    finished: bool  # or else it ran out of memory or of time
    peak_bytes: int
    seconds: float

    def checked(self, name: str, expected: str) -> "Outcome":
        if self.finished and self.output != expected:
            raise Failure(f"{name}: the results differ")
        return self


# Runs a program under a limit, with this vm.page-cluster, for at most so long.
Work = Callable[[int, float], Outcome]


class Lab:
    def __init__(self, guest: Guest, server: Server, nbd_port: int, runs: int) -> None:
        self.guest = guest
        self.server = server
        self.runs = range(runs)
        self.load(server.address)
        if not nbd_port:
            return
        guest.run(
            f"modprobe nbd && nbd-client {network.HOST} {nbd_port} /dev/nbd0 -swap -C 2"
            " && mkswap /dev/nbd0 && swapon /dev/nbd0"
        )

    def load(self, address: str, encrypt: bool = False) -> None:
        """The peers do not encrypt, and AES is out of all proportion when emulated."""
        insmod = self.guest.insmod_command(server=address, encrypt=int(encrypt))
        self.guest.run(f"[ ! -e /proc/netmalloc ] || rmmod netmalloc; {insmod}")

    @contextlib.contextmanager
    def second(
        self, kernel: Kernel, counting: bool = False, megabytes: int = 2048
    ) -> Iterator["Lab"]:
        """Give another guest on the same server. It has no swap."""
        with Guest(kernel, Machine(megabytes, counting=counting, tap=1)) as guest:
            yield Lab(guest, self.server, 0, len(self.runs))
            guest.run("rmmod netmalloc")

    def figures(self, *command: object) -> Figures:
        return parse(self.guest.run(quote(*command), 1800))

    def confined(
        self,
        command: str,
        limit: int = 0,
        page_cluster: int = 0,
        timeout: float = LONGEST_RUN,
        meanwhile: Callable[[GuestProcess], None] = lambda process: None,
    ) -> Outcome:
        """Run below a new cgroup, which swaps if it is given a limit.

        Nothing else would stop zswap from filling the limit, and killing the program.
        """
        self.guest.run(
            f"mkdir -p {CGROUP}/leaf && echo {limit or 'max'} >{CGROUP}/memory.max"
            f" && echo {limit * 3 // 4 or 'max'} >{CGROUP}/memory.zswap.max"
            f" && echo {page_cluster} >/proc/sys/vm/page-cluster"
        )
        start = time.monotonic()
        process = self.guest.start(f"echo $$ >{CGROUP}/leaf/cgroup.procs; {command}")
        meanwhile(process)
        process.write("")
        killed = not process.until(lambda: process.status is not None, timeout)
        seconds = time.monotonic() - start
        if killed and timeout == LONGEST_RUN:
            raise Failure(f"this did not end: {command}")
        killed |= "oom_kill 0" not in self.guest.read(f"{CGROUP}/memory.events")
        if not killed:
            process.check()
        peak = int(self.guest.read(f"{CGROUP}/memory.peak"))
        self.guest.run(
            f"echo 1 >{CGROUP}/cgroup.kill;"
            f" until rmdir {CGROUP}/leaf; do sleep 0.1; done; rmdir {CGROUP}"
        )
        process.wait()
        wait_for(self._store_is_empty, "an empty store")
        return Outcome(process.out, not killed, peak, seconds)

    def run_all(self, command: str, limit: int) -> Outcome:
        """Run under netmalloc run --all, which sets the limit itself."""
        prefix = quote(NETMALLOC, "run", "--all", "--local", limit, "--")
        with self.swapping_to_us():
            return self.confined(f"{prefix} {command}", 0, DEFAULT_PAGE_CLUSTER)

    def _store_is_empty(self) -> bool:
        counters = self.guest.counters()
        return counters["store_pages"] <= counters["swap_stored"]

    @contextlib.contextmanager
    def delayed(self, delay: str) -> Iterator[None]:
        self.guest.run(f"tc qdisc add dev eth0 root netem delay {delay}")
        yield
        self.guest.run("tc qdisc del dev eth0 root")

    @contextlib.contextmanager
    def zswap(self, compressor: str = "lzo") -> Iterator[None]:
        knobs = "/sys/module/zswap/parameters"
        self.guest.run(
            f"modprobe {compressor} && echo Y >{knobs}/enabled"
            f" && echo {compressor} >{knobs}/compressor"
        )
        yield
        self.guest.run(f"echo N >{knobs}/enabled")

    @contextlib.contextmanager
    def swapping_to_us(self) -> Iterator[None]:
        """Our device comes first, so it is on only for this."""
        self.guest.run(quote(NETMALLOC, "swap", "on", "1G"))
        yield
        self.guest.run(quote(NETMALLOC, "swap", "off"))

    @contextlib.contextmanager
    def using(self, server: Server) -> Iterator[None]:
        self.load(server.address)
        yield
        self.load(self.server.address)


class Peer:
    """Swap over NBD, perhaps behind zswap. Its first run finds its best settings."""

    def __init__(self, lab: Lab, zswap: bool) -> None:
        self._lab = lab
        self._name = ZSWAP if zswap else NBD
        self._compressor, self._cluster = COMPRESSORS[0] if zswap else "", 0
        self._seconds: list[float] = []

    def _time(
        self, work: Work, compressor: str, cluster: int, timeout: float = LONGEST_RUN
    ) -> list[float]:
        with self._lab.zswap(compressor) if compressor else contextlib.nullcontext():
            outcome = work(cluster, timeout)
        return [outcome.seconds] if outcome.finished else []

    def _try(self, work: Work, compressor: str, cluster: int) -> bool:
        """Adopt these settings if they finish sooner than the best so far."""
        seconds = self._time(work, compressor, cluster, *self._seconds)
        if not seconds:
            return False
        self._compressor, self._cluster, self._seconds = compressor, cluster, seconds
        return True

    def run(self, work: Work) -> None:
        if self._seconds:
            self._seconds += self._time(work, self._compressor, self._cluster)
            return
        for compressor in COMPRESSORS if self._compressor else [""]:
            self._try(work, compressor, 0)
        for cluster in PAGE_CLUSTERS[1:]:
            if not self._try(work, self._compressor, cluster):
                break

    def row(self, title: str, ours: list[float]) -> Row:
        if not self._seconds:
            return Row(f"{title}: seconds", ours, note=f"{self._name} never finished")
        note = (
            f"netmalloc {median(ours):.1f} s; {self._compressor or 'NBD'}"
            f" {median(self._seconds):.1f} s in {len(self._seconds)} runs"
            f" at page-cluster {self._cluster}"
        )
        return Row(title, self._seconds, ours, peer=self._name, note=note)
