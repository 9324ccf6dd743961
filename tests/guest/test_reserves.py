# SPDX-License-Identifier: MIT
"""Pages must still leave a machine that has nothing left but its reserves."""

import contextlib
import errno
import socket
import threading
import time

import pytest

from harness import network
from harness.guest import quote
from harness.shell import time_limit, wait_for
from rig import LONG_TIMEOUT, PROGRAMS

MIN_FREE = "/proc/sys/vm/min_free_kbytes"
DOWNLOADS = 4
# After this, reclaim finds no cached file that it can drop.
LOCK_ALL_CODE = f"""
import mmap, os, re, signal
names = re.findall("/usr.*", open("/proc/1/maps").read())
names += "/bin/bash /bin/head /bin/sleep /lib/x86_64-linux-gnu/libtinfo.so.6".split()
MAP_LOCKED = 0x2000
maps = [
    mmap.mmap(os.open(name, 0), 0, mmap.MAP_SHARED | MAP_LOCKED, mmap.PROT_READ)
    for name in {{*names, "{PROGRAMS}/memory_driver"}}
]
print("locked")
signal.pause()
"""


class Downloads:
    """Sends zeros to a guest over several connections, as fast as it takes them."""

    def __init__(self, rig, reader):
        self.sent, self._stopped = 0, False
        with socket.create_server((network.HOST, 0)) as listener:
            source = "/dev/tcp/{}/{}".format(*listener.getsockname())
            for _ in range(DOWNLOADS):
                rig.guest.start(f"exec bash -c '{reader} <{source}'")
                sender = listener.accept()[0]
                threading.Thread(target=self._send, args=[sender], daemon=True).start()

    def _send(self, sender):
        with sender, contextlib.suppress(OSError):
            while not self._stopped:
                self.sent += sender.send(bytes(1 << 16))

    def stop(self):
        self._stopped = True


def kibibytes(rig, name):
    return rig.number("/proc/meminfo", name)


@pytest.mark.guest(megabytes=256, parallel=True)
@pytest.mark.parametrize(
    "way",
    [
        "swap",
        pytest.param(
            "encrypted swap, no cache", marks=pytest.mark.every_kernel(but="debug")
        ),
        pytest.param("far", marks=pytest.mark.full),
    ],
)
def test_downloads_do_not_stop_the_answers(rig, way):
    """Their readers pause, so that the sockets fill as they do when readers fault."""
    rig.load(encrypt=int("encrypted" in way))
    if way != "far":
        rig.swap_on("256M")
    if "no cache" in way:
        locker = rig.guest.start(f"exec python3 -Suc {quote(LOCK_ALL_CODE)}")
        locker.expect(lambda: locker.out)
        rig.run("echo 3 >/proc/sys/vm/drop_caches")
    rig.netem("delay 50ms")
    rig.allow_allocation_reports()
    pages = (kibibytes(rig, "MemAvailable") + 20 * 1024) // 4
    steps = ["window 1000000", f"alloc {pages}"] if way == "far" else [f"map {pages}"]
    driver = rig.memory_driver().do(*steps)
    reader = "while head -c 8M >/dev/null; do sleep 0.3; done"
    downloads = rig.own(Downloads(rig, reader))
    wait_for(lambda: downloads.sent > 40 << 20, "the downloads", 60)
    driver.tell(f"mark 0 {pages} 1")
    assert driver.answer(time_limit(200)) == "ok"
    driver.do("peek 0 1000 1")
    sent = downloads.sent
    wait_for(lambda: downloads.sent > sent + (10 << 20), "the downloads to go on", 60)
    counters = rig.guest.counters()
    assert counters["pages_out"] > 2000
    assert not counters["reconnects"] and not counters["errors_timeout"]
    assert not rig.number("/proc/vmstat", "oom_kill")


def fill_all_but(rig, mebibytes):
    rig.run("echo 1 >/proc/sys/vm/drop_caches")
    pages = (kibibytes(rig, "MemFree") - mebibytes * 1024) // 4
    return rig.memory_driver().do(f"map {pages}", f"mark 0 {pages} 1")


@pytest.mark.every_kernel(but="debug")
@pytest.mark.guest(megabytes=256)
def test_swap_has_bios_below_the_min_watermark(rig):
    """There the kernel can allocate none, and has only those of its mempool."""
    rig.swap_on("128M")
    waits = rig.trace("io_schedule_timeout")
    driver = fill_all_but(rig, 45)
    rig.netem("delay 20ms")
    rig.allow_allocation_reports()
    mark = kibibytes(rig, "MemFree") * 4 // 3
    rig.run(
        f"old=$(cat {MIN_FREE}); echo {mark} >{MIN_FREE};"
        f" dd if=/dev/zero of=/dev/null bs=16M count=1; echo $old >{MIN_FREE}",
        120,
    )
    assert not rig.guest.read(waits).count("mempool_alloc")
    assert rig.counter("pages_out") > max(1000, 8 * rig.counter("writes"))
    driver.do("peek 0 1000 1")


@pytest.mark.every_kernel(but="debug")
@pytest.mark.guest(megabytes=256)
def test_a_network_driver_that_has_run_dry_does_not_wait_for_swap(rig):
    """virtio-net receives nothing until its worker has got pages by reclaim.

    Swap is too small for all the pages that kswapd tries to write meanwhile.
    """
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    rig.swap_on("128M")
    rig.allow_allocation_reports()
    rig.run("echo 200 >/proc/sys/vm/swappiness")
    shortage = rig.memory_driver().do("pin")
    driver = fill_all_but(rig, 7)
    rig.own(Downloads(rig, "exec cat >/dev/null"))
    proxy.flowing.clear()
    shortage.tell("min-free 50000 4")
    time.sleep(6)
    # The guest's programs may be waiting for swap, but its kernel must answer.
    with socket.socket() as caller:
        caller.settimeout(time_limit(20))
        answer = caller.connect_ex((network.GUEST, 1))
    proxy.flowing.set()
    assert answer == errno.ECONNREFUSED and shortage.answer() == "ok"
    assert not rig.number("/proc/vmstat", "oom_kill")
    driver.do("peek 0 1000 1")


@pytest.mark.guest(megabytes=256)
def test_swap_puts_a_kill_off_but_not_for_long(rig):
    rig.swap_on("128M")
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    path, inside = rig.cgroup()
    rig.run(f"echo 0 >{path}/memory.swap.max")
    calls = rig.trace("out_of_memory")
    assert rig.memory_driver(inside).ask("plain 60000").startswith("exit -9")
    assert rig.guest.read(calls).count("(out_of_memory") >= 100
    assert rig.number("/proc/vmstat", "oom_kill") == 1


@pytest.mark.every_kernel
@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.parametrize("encrypt", [0, 1])
def test_paging_needs_no_two_free_pages_in_a_row(rig, encrypt):
    rig.load(encrypt=encrypt)
    rig.swap_on("64M")
    swapper = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 1500", "mark 0 1500 1")
    pager = rig.memory_driver().do("window 4096", "alloc 1500", "mark 0 1500 1")
    rig.run("echo 1 >/sys/kernel/debug/fail_page_alloc/min-order")
    rig.fail_below("fail_page_alloc", "netmalloc")
    swapper.swap_out(0, 1500, seconds=10)
    pager.do("evict 0 1500")
    assert not rig.counter("swap_refused") and rig.held() >= 3000
    for driver in swapper, pager:
        driver.do("peek 0 1500 1")
