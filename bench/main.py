# SPDX-License-Identifier: MIT
"""Runs the sections that were asked for, and reports."""

import argparse
import os

from harness import build, network, packages, qemu, stage
from harness.guest import Guest
from harness.server import Server
from harness.shell import BUILD, say

from . import access, auto, compressors, costs, heaps, messages, programs, results
from . import python, services, swap
from .lab import Lab, nbdkit
from .server import cold_file, shared_server

SECTIONS = {
    "patterns": access.pager_against_nbd,
    "programs": programs.half_local,
    "overflow": programs.fifth_local,
    "fitting": programs.all_local,
    "random": programs.random_data,
    "graph": programs.graph,
    "threads": services.threads,
    "memcached": services.memcached,
    "neighbours": services.neighbours,
    "swap-neighbours": services.swap_neighbours,
    "auto": auto.moving_hot_set,
    "instructions": costs.instructions,
    "cipher": costs.native_cipher,
    "incompressible": costs.incompressible,
    "compressors": compressors.on_each_kernel,
    "locks": costs.locks,
    "swap": access.swap_against_nbd,
    "runtimes": swap.against_nbd,
    "runtimes-zswap": swap.against_zswap,
    "roomy": swap.roomy,
    "link": access.against_link,
    "prefetch": access.prefetch,
    "scale": access.scale,
    "server": shared_server,
    "file": cold_file,
    "cluster": access.cluster_store,
    "heaps": heaps.named_heaps,
    "topics": messages.against_peers,
    "python-arrays": python.arrays,
    "python-frames": python.frames,
}


def run(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("run.sh bench")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("sections", nargs="*", default=[*SECTIONS])
    given = parser.parse_args(arguments)
    if set(given.sections) - set(SECTIONS) or given.runs < 1:
        parser.error(f"give at least one run, and sections of: {' '.join(SECTIONS)}")

    packages.require(packages.BENCH)
    kernel = stage.prepare_guest()
    driver = "build/tests/programs/memory_driver"
    build.user("bench-programs", "runtimes", "python", driver, "KSELFTEST=.")
    machine = "KVM guest" if qemu.has_kvm() else "emulated guest"
    rows = []
    with Server(network.HOST) as server, nbdkit(network.HOST) as port:
        with Guest(kernel, qemu.Machine(2048)) as guest:
            lab = Lab(guest, server, port, given.runs)
            for name in given.sections:
                say(f"{name} ({machine}): median (range) of {given.runs} runs")
                for row in SECTIONS[name](lab):
                    print(row.line(), flush=True)
                    rows.append(row)

    about = {
        "machine": machine,
        "host_cpus": os.cpu_count(),
        "kernel": kernel.image.name,
    }
    results.write_json(rows, about, BUILD / "bench.json")
    say(f"wrote {BUILD / 'bench.json'}")
    if any(row.peer for row in rows):
        results.write_plot(rows, f"netmalloc, {machine}", BUILD / "bench.png")
        say(f"wrote {BUILD / 'bench.png'}")
    return 0
