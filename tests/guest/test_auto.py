# SPDX-License-Identifier: MIT
"""--local auto. How well it keeps to its share is a benchmark's business."""

import signal

import pytest

from harness.guest import quote
from harness.shell import wait_for
from rig import NETMALLOC

pytestmark = pytest.mark.guest(kmemleak=False)
RUN = quote(NETMALLOC, "run")
HEAP, HOT = 7500, 1500


@pytest.mark.parametrize("everything", [False, True])
def test_it_follows_a_hot_set_that_moves_and_grows(rig, everything):
    if everything:
        rig.swap_on("256M")
    driver = rig.memory_driver(f"exec {RUN} {'--all' * everything} --local auto:20 --")
    driver.do(f"{'map' if everything else 'alloc'} {HEAP}", f"fill 0 {HEAP} 1")

    def local():
        if everything:
            return int(rig.run("cat /sys/fs/cgroup/netmalloc-*/memory.high")) / 4096
        return driver.counters()["window"]

    for first, pages in (0, HOT), (2 * HOT, 3 * HOT), (0, HOT):
        driver.do(f"roam {first} {pages} 1")
        wait_for(lambda: 0.8 * pages < local() < 1.5 * pages, "the right size", 120)
    driver.do(f"check 0 {HEAP} 1")
    driver.process.write("")
    driver.process.check()


# Without this option, no signal ends reclaim's wait for a write.
@pytest.mark.every_kernel
@pytest.mark.guest(needs="CGROUP_WRITEBACK")
def test_signals_are_passed_on_while_shrinking_waits_for_the_store(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=0)
    rig.swap_on("256M")
    proxy.flowing.clear()
    driver = rig.memory_driver(f"exec {RUN} --all --local auto:20 --")
    driver.do("pin", f"map {HEAP}", f"mark 0 {HEAP} 1")
    waits = f"pgrep -g {driver.pid} -x netmalloc -r D"
    wait_for(lambda: rig.number("/proc/meminfo", "Writeback") >= 1024, "the writes")
    wait_for(lambda: not rig.guest.attempt(waits).status, "the sizing to wait")
    rig.run(f"kill {driver.pid}")
    assert driver.process.wait(20).status == -signal.SIGTERM
    assert rig.guest.attempt(waits).status
    proxy.flowing.set()


@pytest.mark.parametrize("text", ["auto:0", "auto:100", "auto:", "auto:5,5", "autos"])
def test_a_bad_share_is_refused(rig, text):
    job = rig.guest.attempt(f"{RUN} --local {text} -- echo ran")
    assert job.status == 2 and not job.out and "from 0.001 to 99" in job.err


def test_the_ways_to_write_a_share(rig):
    for text, share in ("auto", 5), ("AUTO:2%", 2), ("auto: 0.25", 0.25):
        command = f"{RUN} --local {quote(text)} -- printenv NETMALLOC_LOCAL"
        assert rig.run(command) == f"auto:{share}\n"
