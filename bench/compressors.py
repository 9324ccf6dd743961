# SPDX-License-Identifier: MIT
"""The kernel's compressors and allocators, on one heap of ordinary data.

zswap offers each of them, so it is the instrument. Its times include the rest of
swapping, which is the same for every compressor.
"""

import contextlib
import time
from collections.abc import Iterator

from harness import build, kernels
from harness.guest import quote
from harness.shell import say, wait_for

from .lab import CGROUP, JEMALLOC, NETMALLOC, Figures, Lab, columns
from .programs import copy_inputs
from .results import Row

HEAP = """
import json
records = [json.loads(line) for line in open("/tmp/orders.json")]
text = open("/tmp/log.txt").readlines()
print("ready", flush=True)
input()
"""


@contextlib.contextmanager
def _holding_a_heap(lab: Lab, prefix: str) -> Iterator[None]:
    lab.guest.run(f"mkdir {CGROUP}")
    process = lab.guest.start(
        f"echo $$ >{CGROUP}/cgroup.procs; exec {prefix} {quote('python3', '-c', HEAP)}"
    )
    process.until(lambda: process.out, 600)
    yield
    process.write("\n")
    process.check()
    wait_for(lambda: not lab.guest.attempt(f"rmdir {CGROUP}").status, "the cgroup")


def _swap_out_and_in(lab: Lab, compressor: str) -> Figures:
    lab.guest.run("swapon /dev/vda")
    with lab.zswap(compressor):
        start = time.monotonic()
        lab.guest.attempt(f"echo 1G >{CGROUP}/memory.reclaim")
        lines = lab.guest.run("grep ^Zswap /proc/meminfo").splitlines()
        lab.guest.run("swapoff /dev/vda")
        seconds = time.monotonic() - start
    taken, held = (int(line.split()[1]) for line in lines)
    return {"ratio": held / taken, "us a page": seconds * 1e6 / (held / 4)}


def _our_ratio(lab: Lab) -> float:
    with _holding_a_heap(lab, quote(NETMALLOC, "run", "--local", "4M", "--")):
        counters = lab.guest.counters()
    return counters["stored"] / counters["pool_size"]


def _measure(lab: Lab, kernel: str) -> Iterator[Row]:
    copy_inputs(lab)
    lab.guest.run("mkswap /dev/vda")
    with _holding_a_heap(lab, JEMALLOC):
        table = columns(
            {
                f"{compressor}: {what}": value
                for compressor in ("lzo", "lzo-rle", "lz4", "zstd")
                for what, value in _swap_out_and_in(lab, compressor).items()
            }
            for _ in lab.runs
        )
    for name, figures in table.items():
        yield Row(f"{kernel}, zswap with {name}", figures)

    lab.guest.run(f"rmmod netmalloc && {lab.guest.insmod_command(server='local')}")
    yield Row(f"{kernel}, our pool: ratio", [_our_ratio(lab) for _ in lab.runs])


def on_each_kernel(lab: Lab) -> Iterator[Row]:
    for name in "6.1", "6.12", "newest":
        say(name)
        kernel = kernels.get(name)
        build.module(kernel)
        with lab.second(kernel) as other:
            yield from _measure(other, name)
