# SPDX-License-Identifier: MIT
"""./run.sh soak: boot, load, run and unload many times, to catch rare deaths."""

import argparse
import shutil

from . import network, qemu, stage
from .guest import Guest, quote
from .kernels import Kernel
from .server import Server
from .shell import BUILD, Failure

CONSOLES = BUILD / "soak"
PLUGINS = [BUILD / f"examples/plugins/{name}.so" for name in ("leaky", "nosy")]
SEGMENTATION_FAULT = -11
# Switches static branches in the scheduler, as loading switches a kprobe.
PATCH_TEXT = (
    "(while :; do cat /proc/self/stat >/dev/null; done) & for i in $(seq 200); do"
    " for on in 1 0; do echo $on >/proc/sys/kernel/sched_schedstats; done;"
    " done; kill $!"
)


def _use_module(guest: Guest, server: Server) -> None:
    guest.run(guest.insmod_command(server=server.address), 60)
    process = guest.attempt(
        "exec " + quote(BUILD / "examples/plugin_host", *PLUGINS), 60
    )
    if process.status != SEGMENTATION_FAULT or "touched heap" not in process.err:
        raise Failure(
            f"the second plugin was not stopped: {process.status} {process.err}"
        )
    guest.run("until rmmod netmalloc; do sleep 0.1; done", 60)


def _boot(kernel: Kernel, server: Server, given: argparse.Namespace) -> str:
    """Return the console and the cause if the guest did not finish."""
    try:
        guest = Guest(kernel, qemu.Machine(one_thread=not given.parallel))
    except Failure as failure:
        return str(failure)
    with guest:
        try:
            if given.without_module:
                guest.run(PATCH_TEXT, 120)
            else:
                _use_module(guest, server)
        except Failure as failure:
            return f"{failure}\n{guest.console()}"
    return ""


def run(kernel_name: str | None, arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("run.sh soak")
    add = parser.add_argument
    add("--boots", type=int, default=300)
    add("--parallel", action="store_true", help="a thread for each emulated CPU")
    add("--without-module", action="store_true", help="only patch the kernel's text")
    given = parser.parse_args(arguments)

    kernel = stage.prepare_guest(kernel_name)
    shutil.rmtree(CONSOLES, ignore_errors=True)
    CONSOLES.mkdir()
    failed = 0
    with Server(network.HOST) as server:
        for number in range(1, given.boots + 1):
            console = _boot(kernel, server, given)
            if console:
                failed += 1
                (CONSOLES / str(number)).write_text(console)
            verdict = f"FAILED, see {CONSOLES / str(number)}" if console else "ok"
            print(f"boot {number}: {verdict}", flush=True)
    print(f"{given.boots - failed} passed, {failed} failed")
    return 1 if failed else 0
