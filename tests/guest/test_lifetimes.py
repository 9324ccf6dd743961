# SPDX-License-Identifier: MIT
"""Processes that end: in any order, at any moment, and while the store is away."""

import re
import signal

import pytest

from harness.guest import quote
from harness.shell import wait_for
from rig import PROGRAMS

ROUND_SECONDS = 120


@pytest.mark.guest(parallel=True)
@pytest.mark.parametrize(
    "store", [pytest.param("server", marks=pytest.mark.every_kernel), "local"]
)
def test_relatives_end_in_any_order(rig, request, store):
    """After each round the module and the store are empty, and the module unloads."""
    proxy = rig.new_proxy()
    cgroups = [rig.cgroup()[0] for _ in range(2)]
    rig.allow_allocation_reports()
    rig.allow_log(r"Killed process \d+ \((lifetimes|exe)\)")
    seconds = request.config.getoption("stress_seconds") * (4 if rig.slow else 1)
    for seed, begun in enumerate(range(0, seconds, ROUND_SECONDS), 1):
        rig.load_defaults(server=proxy.address if store == "server" else store)
        length = min(seconds - begun, ROUND_SECONDS)
        command = quote(PROGRAMS / "lifetimes", seed, length, *cgroups)
        process = rig.guest.start(command)
        proxy.disturb(process, length + 120, longest_stall=0.6)
        print(f"seed {seed}:", process.check().strip())
        assert not process.err
        rig.wait_until_empty()
        wait_for(lambda: not rig.held(), "the server to hold nothing")
        counters = rig.guest.counters()
        assert int(re.search(r"(\d+) forks", process.out)[1])
        assert counters["compressed"] and counters["pages_out"]
        assert not counters["failed_faults"] and not counters["errors_checksum"]
        assert not counters["errors_fork"]
        rig.unload()
        rig.check_log()


def exiting_during_a_stall(rig, memory, end):
    """Return a process that needs a stored page in order to give up a mutex."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=0)
    rig.afterwards("rm /dev/shm/mutex")
    owner = rig.memory_driver(f"ulimit -c 0; {rig.cgroup()[1]}").do("pin")
    if memory == "swap":
        rig.swap_on("16M")
        owner.do("map 1", "robust-hold").swap_out(0, 1)
    else:
        owner.do("alloc 1", "robust-hold", "evict 0 1")
    proxy.flowing.clear()
    owner.process.signal(end) if end else owner.process.write("")
    return proxy, owner.process


@pytest.mark.parametrize("memory", ["swap", "far"])
@pytest.mark.parametrize("end", [0, signal.SIGABRT], ids=["exit", "crash"])
def test_a_program_that_ends_by_itself_gives_up_its_mutexes(rig, memory, end):
    proxy, owner = exiting_during_a_stall(rig, memory, end)
    # A killed program would stop waiting within this time.
    owner.until(lambda: owner.status is not None, 4.5 if memory == "swap" else 1.5)
    proxy.flowing.set()
    assert owner.wait().status == -end
    assert rig.memory_driver().ask("robust-try") == "EOWNERDEAD"


@pytest.mark.every_kernel
@pytest.mark.parametrize("memory", ["swap", "far"])
@pytest.mark.parametrize("end", [0, signal.SIGTERM], ids=["exiting", "running"])
def test_a_program_that_is_killed_does_not_wait_for_its_mutexes(rig, memory, end):
    proxy, owner = exiting_during_a_stall(rig, memory, end)
    if not end:
        assert not owner.until(lambda: owner.status is not None, 1.5)
        owner.signal(signal.SIGKILL)
    assert owner.wait(30).status == -end
    proxy.flowing.set()


def test_ctrl_c_ends_an_exit_that_waits_for_its_mutexes(rig):
    proxy, owner = exiting_during_a_stall(rig, "far", 0)
    rig.allow_log("bus error.*Ctrl-C")
    assert not owner.until(lambda: owner.status is not None, 1.5)
    owner.signal(signal.SIGINT)
    assert owner.wait(30).status == 0
    proxy.flowing.set()
