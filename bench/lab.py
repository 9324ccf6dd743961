# SPDX-License-Identifier: MIT
"""One guest with both netmalloc and swap over NBD, and ways to run things in it."""

import contextlib
import socket
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from harness import network
from harness.cluster import free_port
from harness.guest import Guest, GuestProcess, quote
from harness.kernels import Kernel
from harness.qemu import Machine
from harness.server import Server
from harness.shell import BUILD, end_with_parent, wait_for

PROGRAMS = BUILD / "bench"
MEMORY_DRIVER = BUILD / "tests/programs/memory_driver"
NETMALLOC = BUILD / "netmalloc"
JEMALLOC = "env LD_PRELOAD=libjemalloc.so.2 PYTHONMALLOC=malloc"
PAGE_CLUSTERS = (0, 3, 5)
CGROUP = "/sys/fs/cgroup/bench"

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
    finished: bool  # or else the OOM killer ended it
    peak_bytes: int
    seconds: float


class Lab:
    def __init__(self, guest: Guest, server: Server, nbd_port: int, runs: int) -> None:
        self.guest = guest
        self.server = server
        self.runs = range(runs)
        guest.run(guest.insmod_command(server=server.address))
        if not nbd_port:
            return
        guest.run(
            f"modprobe nbd && nbd-client {network.HOST} {nbd_port} /dev/nbd0 -swap -C 2"
            " && mkswap /dev/nbd0 && swapon /dev/nbd0"
        )

    @contextlib.contextmanager
    def second(self, kernel: Kernel, counting: bool = False) -> Iterator["Lab"]:
        """Give another guest on the same server. It has no swap."""
        with Guest(kernel, Machine(2048, counting=counting, tap=1)) as guest:
            yield Lab(guest, self.server, 0, len(self.runs))
            guest.run("rmmod netmalloc")

    def figures(self, *command: object) -> Figures:
        return parse(self.guest.run(quote(*command), 1800))

    def confined(
        self,
        command: str,
        limit: int = 0,
        page_cluster: int = 0,
        meanwhile: Callable[[GuestProcess], None] = lambda process: None,
    ) -> Outcome:
        """Run below a new cgroup, which swaps if it is given a limit."""
        self.guest.run(
            f"mkdir -p {CGROUP}/leaf && echo {limit or 'max'} >{CGROUP}/memory.max"
            f" && echo {page_cluster} >/proc/sys/vm/page-cluster"
        )
        start = time.monotonic()
        process = self.guest.start(f"echo $$ >{CGROUP}/leaf/cgroup.procs; {command}")
        meanwhile(process)
        process.write("")
        process.wait(1800)
        seconds = time.monotonic() - start
        killed = "oom_kill 0" not in self.guest.read(f"{CGROUP}/memory.events")
        if not killed:
            process.check()
        peak = int(self.guest.read(f"{CGROUP}/memory.peak"))
        self.guest.run(
            f"echo 1 >{CGROUP}/cgroup.kill;"
            f" until rmdir {CGROUP}/leaf; do sleep 0.1; done; rmdir {CGROUP}"
        )
        wait_for(self._store_is_empty, "an empty store")
        return Outcome(process.out, not killed, peak, seconds)

    def _store_is_empty(self) -> bool:
        counters = self.guest.counters()
        return counters["store_pages"] <= counters["swap_stored"]

    @contextlib.contextmanager
    def delayed(self, delay: str) -> Iterator[None]:
        self.guest.run(f"tc qdisc add dev eth0 root netem delay {delay}")
        yield
        self.guest.run("tc qdisc del dev eth0 root")

    @contextlib.contextmanager
    def zswap(self) -> Iterator[None]:
        self.guest.run("echo Y >/sys/module/zswap/parameters/enabled")
        yield
        self.guest.run("echo N >/sys/module/zswap/parameters/enabled")

    @contextlib.contextmanager
    def swapping_to_us(self) -> Iterator[None]:
        """Our device comes first, so it is on only for this."""
        self.guest.run(quote(NETMALLOC, "swap", "on", "1G"))
        yield
        self.guest.run(quote(NETMALLOC, "swap", "off"))

    @contextlib.contextmanager
    def using(self, server: Server) -> Iterator[None]:
        def switch(to: Server) -> None:
            insmod = self.guest.insmod_command(server=to.address)
            self.guest.run(f"rmmod netmalloc && {insmod}")

        switch(server)
        yield
        switch(self.server)
