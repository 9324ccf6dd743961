# SPDX-License-Identifier: MIT
"""Reclaim and the OOM killer: what we cost our neighbours when memory is short."""

import re
import signal
import time

import pytest

from harness.guest import quote
from harness.shell import ROOT, wait_for
from rig import LONG_TIMEOUT, PROGRAMS

MIB = 1 << 20
PAGES_IN_A_MIB = 256
OUTAGES = ["local", "full", "down", "full, pooled", "down, pooled"]


def resident_driver(rig, pages, prefix="exec"):
    steps = "window 1000000", f"alloc {pages}", f"mark 0 {pages} 1"
    return rig.memory_driver(prefix).do(*steps)


def load_a_store_that_takes_little(rig, kind):
    if kind == "local":
        return rig.load(server="local")
    rig.new_server("--capacity", "8M")
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=1)
    rig.allow_log("no answer for")
    if "down" in kind:
        proxy.refusing = True
        proxy.cut()
    return proxy


def only_the_culprit_dies(rig, kind, prefix="exec"):
    """The innocent has the most resident pages, and another keeps asking."""
    proxy = load_a_store_that_takes_little(rig, kind)
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    kills = rig.number("/proc/vmstat", "oom_kill")
    innocent = rig.memory_driver(prefix).do(f"plain {24 * PAGES_IN_A_MIB}")
    busy = rig.memory_driver(prefix).do("plain 1")
    busy.tell("churn")
    pooled = "pooled" in kind
    culprit = rig.memory_driver(prefix).do("window 256", f"compress {pooled:d}")
    assert culprit.ask(f"hog 600 {2048 * pooled}").startswith("exit -9")
    if kind == "local":
        # This store tries every page, and one that is taken half filled does shrink.
        assert rig.counter("compressed") < rig.counter("incompressible") / 100
    else:
        assert bool(rig.counter("compressed")) == pooled
    wait_for(lambda: rig.counter("resident") == 0, "its pages")
    killed = rig.number("/proc/vmstat", "oom_kill") - kills
    assert killed == 1, rig.run("dmesg | tail -n 300")
    for survivor in innocent, busy:
        assert survivor.process.status is None
        survivor.process.signal(signal.SIGKILL)
        survivor.process.wait()
    if proxy:
        proxy.refusing = False
    rig.wait_until_empty()


@pytest.mark.guest(megabytes=512)
@pytest.mark.every_kernel(but="debug")
def test_the_machines_oom_killer_takes_the_culprit(rig):
    spare = rig.number("/proc/meminfo", "MemAvailable") - 100_000
    rig.run(f"mount -t tmpfs -o size=100% none /mnt; fallocate -l {spare}K /mnt/fill")
    for kind in OUTAGES:
        only_the_culprit_dies(rig, kind)


@pytest.mark.parametrize("kind", OUTAGES)
@pytest.mark.every_kernel(but="debug")
def test_a_cgroups_oom_killer_takes_the_culprit(rig, kind):
    only_the_culprit_dies(rig, kind, rig.cgroup("64M")[1])


@pytest.mark.every_kernel(but="debug")
def test_the_oom_score_counts_what_is_on_this_machine(rig):
    def hidden_mebibytes(driver):
        return rig.number(f"/proc/{driver.pid}/status", "VmSwap") / 1024

    remote = rig.stored_driver(2048, window=64)
    regions = rig.memory_driver().do("regions 65536")
    wait_for(lambda: 3.9 < hidden_mebibytes(regions) < 4.1, "the bookkeeping")
    assert hidden_mebibytes(remote) < 0.1
    for driver in remote, regions:
        driver.process.write("")
        driver.process.wait()

    rig.load(server="local")
    text = rig.memory_driver().do(
        "window 64", "alloc 2048", "text 0 2048", "evict 0 2048"
    )
    noise = rig.stored_driver(2048, window=64)
    wait_for(lambda: 7.9 < hidden_mebibytes(noise) < 8.2, "the stored pages")
    assert 0.2 < hidden_mebibytes(text) < 2


def test_the_local_store_has_a_capacity(rig):
    rig.load(server="local")
    half = rig.number("/proc/meminfo", "MemTotal") // 8
    assert rig.counter("store_capacity") == half
    for wrong in "1.5G", "-1", "12", "5X", "1MM", "99999999T", "":
        assert rig.try_load(server="local", local_capacity=wrong).status
    assert len(rig.logged("local_capacity must be")) == 7
    rig.allow_log("invalid for parameter")

    rig.load(server="local", local_capacity="2m")
    driver = rig.memory_driver().do(
        "window 16", "alloc 1024", "text 0 1024", "evict 0 1024"
    )
    driver.do("fill 0 1024 1")
    assert driver.ask("evict 0 1024") == "EIO"
    assert rig.counter("store_free") < 64 and driver.counters()["resident"] >= 512
    assert rig.memory_driver().ask("alloc 1") == "ENOMEM" and rig.logged(
        "the store is full"
    )
    rig.run("echo 8M >/sys/module/netmalloc/parameters/local_capacity")
    wait_for(lambda: driver.counters()["resident"] <= 16, "paging to resume")
    driver.do("check 0 1024 1", "free")
    wait_for(lambda: rig.counter("store_free") == 2048, "an empty store")


@pytest.mark.every_kernel
@pytest.mark.guest(counting=True)
def test_reclaim_takes_about_what_it_asks_for(rig):
    """Reclaim asks for more if a batch takes over a quarter of a second."""
    path, inside = rig.cgroup()
    rig.memory_driver().do("alloc 1")  # so that its files are another cgroup's
    driver = resident_driver(rig, 32 * PAGES_IN_A_MIB, inside)
    for mebibytes in 1, 8, 1:
        before = driver.counters()["resident"]
        rig.run(f"echo {mebibytes}M >{path}/memory.reclaim")
        taken = (before - driver.counters()["resident"]) / PAGES_IN_A_MIB
        assert mebibytes - 1 < taken < mebibytes + 1.5
    rig.run(f"echo 16M >{path}/memory.max")
    assert 12 * PAGES_IN_A_MIB <= driver.counters()["resident"] < 16 * PAGES_IN_A_MIB
    driver.do("peek 0 1000 1")


@pytest.mark.parametrize("limit", ["memory.max", "memory.high"])
@pytest.mark.every_kernel(but="debug")
def test_a_program_keeps_most_of_a_limit_below_its_window(rig, limit):
    path, inside = rig.cgroup()
    rig.memory_driver().do("alloc 1")
    rig.run(f"echo 12M >{path}/{limit}")
    driver = resident_driver(rig, 4096, inside)
    for first in range(0, 4096, 512):
        driver.do(f"peek {first} 512 1")
        assert 0.75 <= driver.counters()["resident"] / (12 * PAGES_IN_A_MIB) < 1.05
    assert "oom_kill 0" in rig.guest.read(f"{path}/memory.events")


@pytest.mark.parametrize("outage", ["stalled", "down", "full"])
@pytest.mark.every_kernel
def test_others_do_not_wait_for_a_store_that_takes_nothing(rig, outage):
    rig.new_server("--capacity", "8M")
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=1 if outage == "down" else 0)
    rig.allow_log("no answer for")
    path, inside = rig.cgroup()
    driver = resident_driver(rig, 2048, inside)
    if outage == "full":
        rig.stored_driver(2048, window=256)
    else:
        proxy.flowing.clear()
        rig.memory_driver().do("alloc 1", "mark 0 1 1").tell("evict 0 1")
        time.sleep(3)  # longer than the 2 s that anybody waits for a stall

    # The kernel tries seventeen times, so a sleep in each would show.
    script = f"echo 4M >{path}/memory.reclaim & while [ -e /proc/$!/fd/0 ]; do"
    script += " cut -d' ' -f3 /proc/$!/stat; sleep 0.2; done 2>/dev/null; true"
    assert rig.run(script, 120).count("D") < 8
    proxy.flowing.set()
    driver.do("peek 2000 48 1")


@pytest.mark.every_kernel
def test_a_short_stall_under_a_limit_kills_nobody(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    _, inside = rig.cgroup("12M")
    driver = resident_driver(rig, 2560, inside)
    proxy.flowing.clear()
    driver.tell("plain 1500")
    assert driver.answer(4) is None
    proxy.flowing.set()
    assert driver.answer() == "ok"


@pytest.mark.every_kernel
@pytest.mark.guest(needs="PREEMPT")
def test_a_program_that_changes_cpus_while_it_reclaims_is_not_killed(rig):
    """A trace event wakes the mover once reclaim has been given 20 proxy folios."""
    _, inside = rig.cgroup("8M")
    rig.memory_driver().do("alloc 1")  # so that its files are another cgroup's
    driver = resident_driver(rig, 1500, f"{inside} taskset 1")
    tracer = "/sys/kernel/tracing/instances/mover"
    rig.run(f"mkdir {tracer}")
    rig.afterwards(f"rmdir {tracer}")
    twentieth = f"common_pid == {driver.pid} && index & 16 && index & 4"
    event = f"{tracer}/events/filemap/mm_filemap_add_to_page_cache"
    rig.run(f"echo '{twentieth}' >{event}/filter && echo 1 >{event}/enable")
    script = f"import os; pipe = os.open('{tracer}/trace_pipe', 0); print('ready')\n"
    script += f"os.read(pipe, 1); os.sched_setaffinity({driver.pid}, [1]); input()"
    mover = rig.guest.start(f"exec chrt 1 taskset 1 {quote('python3', '-Suc', script)}")
    mover.expect(lambda: mover.out)
    driver.do("plain 1000")
    assert rig.number(f"/proc/{driver.pid}/status", "Cpus_allowed") == 2


@pytest.mark.every_kernel
def test_mounts_go_on_while_reclaim_waits(rig):
    """On 6.1 they need a lock that is held around every shrinker."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=0)
    path, inside = rig.cgroup("12M")
    driver = resident_driver(rig, 2560, inside)
    proxy.flowing.clear()
    driver.tell("plain 1500")
    assert driver.answer(1) is None
    steps = f"mount -t tmpfs none /mnt; umount /mnt; mkdir {path}.x; rmdir {path}.x"
    rig.run(f"set -e; for n in $(seq 10); do {steps}; done")
    assert driver.answer(0) is None
    proxy.flowing.set()
    assert driver.answer() == "ok"


@pytest.mark.parametrize("stalled", [False, True])
@pytest.mark.every_kernel
def test_nobody_is_killed_while_a_mount_holds_up_the_shrinkers(rig, stalled):
    """The driver outranks the mounts, so they keep 6.1's lock until it sleeps."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=0)
    _, inside = rig.cgroup("12M")
    rig.memory_driver().do("alloc 1")  # so that its files are another cgroup's
    driver = resident_driver(rig, 2560, f"{inside} chrt 1 taskset 1")
    script = "from ctypes import CDLL; c = CDLL(None); print('ready')\n"
    script += "while not c.mount(b'none', b'/mnt', b'tmpfs', 0, 0): c.umount(b'/mnt')"
    python = quote("python3", "-Suc", script)
    mounts = rig.guest.start(f"exec unshare -m taskset 1 {python}")
    mounts.expect(lambda: mounts.out)
    if stalled:
        proxy.flowing.clear()
    driver.tell("plain 2000")
    if stalled:
        assert driver.answer(3) is None
        proxy.flowing.set()
    assert driver.answer() == "ok"
    mounts.signal(signal.SIGTERM)
    assert mounts.wait().status == -signal.SIGTERM


@pytest.mark.every_kernel
@pytest.mark.guest(counting=True)
def test_the_oom_killer_does_not_wait_for_a_silent_store(rig):
    """It holds a lock that every other kill needs, so seconds are too long."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    driver = resident_driver(rig, 1024, "exec choom -n 1000 --")
    proxy.flowing.clear()
    rig.run("echo f >/proc/sysrq-trigger")
    assert driver.process.wait(60).status == -9
    proxy.flowing.set()
    log = rig.run("dmesg | grep -E 'Manual OOM|invoked oom-killer' | tail -n2")
    asked, chosen = map(float, re.findall(r"^\[ *([\d.]+)", log, re.M))
    assert 0 < chosen - asked < 1.5


@pytest.mark.every_kernel(but="debug")
def test_a_victims_pages_are_freed_while_another_process_uses_its_mm(rig):
    """A reader of /proc/PID/mem that waits for the store keeps the mm alive."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    victim = resident_driver(rig, 1024, "exec choom -n 1000 --").do("evict 0 1")
    page = int(victim.ask("address"), 16) // 4096
    proxy.flowing.clear()
    reader = rig.guest.start(f"dd if=/proc/{victim.pid}/mem bs=4K skip={page} count=1")
    wait_for(lambda: rig.counter("resident") == 1024, "the reader's fault")
    rig.run("echo f >/proc/sysrq-trigger")
    assert victim.process.wait(60).status == -9
    wait_for(lambda: rig.counter("resident") == 0, "the victim's pages")
    assert reader.status is None
    proxy.flowing.set()
    assert reader.wait().status == 1 and not reader.out


@pytest.mark.parametrize(
    "unmapper,steps",
    [("exit", []), ("exit", ["detach"]), ("reaper", [])],
    ids=["exit", "a child's exit", "oom_reaper"],
)
@pytest.mark.every_kernel
def test_a_victims_pages_are_free_before_the_next_is_chosen(rig, unmapper, steps):
    """Whoever waits for the OOM killer can have the next one killed at any moment
    after the kernel has set MMF_OOM_SKIP, if the cgroup is still full.

    An exit sets that just before free_pgtables(). The reaper does after its last round.
    """
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    victim = rig.memory_driver("exec choom -n 1000 --")
    victim.do("window 1000", "alloc 500", *steps, "mark 0 500 1", "evict 0 1")
    pid = int(rig.run(f"pgrep -g {victim.pid} -x memory_driver"))
    rig.run(f"[ {pid} = {victim.pid} ] || choom -n 0 -p {victim.pid}")
    if unmapper == "reaper":
        page = int(victim.ask("address"), 16) // 4096
        proxy.flowing.clear()
        rig.guest.start(f"dd if=/proc/{pid}/mem bs=4K skip={page} count=1")
        wait_for(lambda: rig.counter("resident") == 500, "the reader's fault")
    trace = rig.trace("nm_frame_free", "free_pgtables", events=["finish_task_reaping"])
    rig.run("echo f >/proc/sysrq-trigger")
    skip = "finish_task_reaping" if unmapper == "reaper" else f"-{pid} .*free_pgtables"

    def frames_freed_before_the_flag():
        *before, after = re.split(skip, rig.guest.read(trace))
        return before and "nm_frame_free" not in after and "".join(before)

    wait_for(lambda: rig.counter("resident") == 0, "the victim's pages")
    freed = wait_for(frames_freed_before_the_flag, "the flag to come last", 3)
    assert freed.count("(nm_frame_free") == 499 + (unmapper == "reaper")
    proxy.flowing.set()


@pytest.mark.parametrize(
    "line", ["scatter 0 4000", "perforate 0 100000", "mark 4000 60000 1"]
)
@pytest.mark.every_kernel(but="debug")
def test_bookkeeping_cannot_pass_the_limit(rig, line):
    """Each of these makes some megabytes of it, and needs no new page."""
    rig.load(server="local")
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    path, inside = rig.cgroup()
    driver = rig.memory_driver(inside).do("pin", "window 256", "alloc 17000000")
    driver.do("mark 0 4000 1", "evict 0 4000", "peek 0 1000 1")
    limit = rig.number(f"{path}/memory.peak") + MIB // 4
    rig.run(f"echo {limit} >{path}/memory.max")
    assert driver.ask(line).startswith("exit -9")
    assert limit - MIB < rig.number(f"{path}/memory.peak") < limit + MIB


@pytest.mark.guest(megabytes=768, nodes=2)
@pytest.mark.every_kernel(but="debug")
def test_reclaim_on_one_node_takes_that_nodes_pages(rig):
    rig.run("echo +cpuset >/sys/fs/cgroup/cgroup.subtree_control")
    path, inside = rig.cgroup()
    rig.run(f"echo 0 >{path}/cpuset.mems")
    driver = rig.memory_driver(inside).do(
        "window 1000000", "alloc 16384", "mark 0 4096 1"
    )
    rig.run(f"echo 1 >{path}/cpuset.mems")
    driver.do("mark 4096 12288 1")
    rig.run("echo 1 >/proc/sys/vm/drop_caches")
    free = rig.number("/sys/devices/system/node/node1/meminfo", "MemFree")
    rig.allow_allocation_reports()
    hog = rig.memory_driver(inside).do(f"plain {free // 4 + 2048}")
    assert driver.counters()["shrunk"] >= 2048
    # With the node this far below its mark, reclaim gives up after one round.
    mark = "/proc/sys/vm/min_free_kbytes"
    script = f"echo $(($(cat {mark}) + 24576)) >{mark}; /bin/true"
    rig.run(f"{inside} {quote('sh', '-c', script)}")
    hog.do("plain 64")
    assert driver.counters()["shrunk"] > 5000
    assert driver.do("peek 0 3800 1").counters()["pages_in"] == 0


@pytest.mark.parametrize("limit,kept", [("max", 1), ("8M", 0.25)])
@pytest.mark.every_kernel
def test_a_cgroup_gets_its_memory_back_from_a_process_that_leaves(rig, limit, kept):
    (old, inside), (new, _) = rig.cgroup(), rig.cgroup(limit)
    rig.memory_driver().do("alloc 1")
    driver = resident_driver(rig, 4096, inside)
    assert rig.number(f"{old}/memory.current") > 16 * MIB
    rig.run(f"echo {driver.pid} >{new}/cgroup.procs")
    wait_for(lambda: rig.number(f"{old}/memory.current") < 2 * MIB, "the old cgroup")
    wait_for(lambda: rig.number(f"{new}/memory.current") >= kept * 16 * MIB, "the new")
    driver.do("peek 0 4096 1")


@pytest.mark.parametrize(
    "alive,encrypt",
    [(1, 1), (40, 0), (0, 0)],
    ids=["one at a time", "all at once", "daemon"],
)
def test_snapshots_leave_the_bookkeeping_small_and_batched(rig, alive, encrypt):
    def reach(phase):
        process.expect(lambda: phase in process.out or process.status is not None)
        assert phase in process.out, process.err

    def slab():
        return rig.number(f"{path}/memory.stat", "slab")

    pages = 2048
    rig.load(local_pages=256, encrypt=encrypt)
    path, inside = rig.cgroup()
    command = quote(PROGRAMS / "snapshots", pages, 15 if rig.slow else 40, alive)
    process = rig.guest.start(f"({inside.replace('$$', '0')} {command}) | cat")
    reach("started")
    before = slab()
    process.write("\n")
    reach("forked")
    # Each object of a debug kernel has red zones around it.
    most = (0.045 if rig.slow else 0.03) * pages * 4096
    wait_for(lambda: 0 < slab() - before < most, "the bookkeeping to shrink")
    time.sleep(2)
    process.write("\n")
    reach("a read")
    assert int(re.search(r"(\d+) pages a read", process.out)[1]) >= 6
    wait_for(lambda: rig.counter("store_pages") == pages, "old versions to go")
    sent = rig.counter("bytes_sent")
    process.write("\n")
    process.check()
    rig.wait_until_empty()
    removal = 24 + 8
    assert rig.counter("bytes_sent") - sent < pages / (4 if rig.slow else 8) * removal


def test_the_servers_default_capacity_fits_its_cgroup(rig):
    path, inside = rig.cgroup("200M")
    server = rig.guest.start(f"{inside} {quote(ROOT / 'server/server.py')} -p 0")
    server.expect(lambda: "data path" in server.err)
    assert "capacity 150M;" in server.err
