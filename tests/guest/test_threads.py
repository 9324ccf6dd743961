# SPDX-License-Identifier: MIT
"""Many threads and programs that wait at once, and who can see them wait."""

import random
import re

import pytest

from client import PAGE, Client
from harness.shell import wait_for
from rig import LONG_TIMEOUT

TRACING = "/sys/kernel/tracing"
PING = 24
GET_OF_ONE = 24 + 8


def traced(rig, event, action, condition="0"):
    """Return the name of the thread and the text of each event."""
    knobs = f"{TRACING}/events/{event}"
    rig.run(f"echo >{TRACING}/trace; echo '{condition}' >{knobs}/filter")
    rig.run(f"echo 1 >{knobs}/enable")
    action()
    rig.run(f"echo 0 >{knobs}/enable")
    return re.findall(r"^ *(\S+)-\d+ +\[(.*)", rig.guest.read(f"{TRACING}/trace"), re.M)


@pytest.mark.every_kernel
def test_faults_that_wait_together_share_requests(rig):
    driver = rig.stored_driver(800, window=256)
    assert driver.ask("read-together 0 800 1") == "0 lost"
    counters = driver.counters()
    demanded = counters["pages_in"] - counters["prefetched"]
    assert demanded > 400 and demanded / 8 <= counters["reads"] < 0.9 * demanded


@pytest.mark.every_kernel
def test_a_lost_page_fails_none_that_shared_its_request(rig):
    proxy = rig.new_proxy()
    proxy.record()
    rig.load(server=proxy.address)
    thief = Client(rig.server, name=bytes(proxy.seen["up"][16:32]), channel=99)
    proxy.record()
    driver = rig.stored_driver(400, window=256)
    owner = int.from_bytes(proxy.seen["up"][4:8], "little")
    start = int(driver.ask("address"), 16)
    for page in range(0, 400, 20):
        thief.remove(owner, start + page * PAGE, 1, tag=1 << 60)
    thief.close()
    assert rig.held() == 380
    assert driver.ask("read-together 0 400 1") == "20 lost"
    rig.allow_log("bus error")


def test_a_program_sends_only_on_a_connection_that_it_has_to_itself(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    drivers = [rig.stored_driver(200, window=64) for _ in range(3)]
    # A connection that pings is not free, and a new one does not ping for 30 s.
    proxy.cut()
    wait_for(lambda: rig.counter("reconnects") == 5, "new connections")

    def senders(action):
        probe = "p:link/send tcp_sendmsg socket=%di length=%dx:u64"
        rig.run(f"echo {probe} >{TRACING}/kprobe_events")
        events = traced(rig, "link/send", action, f"length != {PING}")
        rig.run(f"echo >{TRACING}/kprobe_events")
        return [(name, re.search(r"socket=(\w+)", text)[1]) for name, text in events]

    def wait_in_turn():
        proxy.flowing.clear()
        for driver in drivers:
            before = rig.counter("bytes_sent")
            driver.tell("check 0 1 1")
            wait_for(lambda: rig.counter("bytes_sent") == before + GET_OF_ONE, "a read")

    names, sockets = zip(*senders(wait_in_turn))
    assert (
        names == ("memory_driver", "memory_driver", "netmalloc/0")
        and len({*sockets}) == 3
    )
    proxy.flowing.set()
    assert [driver.answer() for driver in drivers] == ["ok"] * 3

    sent = senders(lambda: drivers[0].do("fill 0 200 2", "check 0 200 2"))
    own = {socket for name, socket in sent if name == "memory_driver"}
    shared = {socket for name, socket in sent if name != "memory_driver"}
    assert own and len(shared) >= 2 and own <= {*sockets[:2]} and not own & shared


def test_only_workers_take_the_locks_that_all_swapping_needs(rig):
    """A program that is throttled can then hold up nobody."""
    rig.swap_on("64M")
    driver = rig.memory_driver(rig.cgroup("4M")[1]).do("map 1500")
    for name in "nm_slot_get", "nm_slot_put", "nm_table_claim":
        rig.run(f"echo p:swap/locks {name} >>{TRACING}/kprobe_events")
    steps = "fill 0 1500 1", "check 0 1500 1", "check 700 1 1"
    events = traced(rig, "swap/locks", lambda: driver.do(*steps))
    rig.run(f"echo >{TRACING}/kprobe_events")
    assert len(events) > 1500 and rig.counter("prefetch_hits")
    assert {name.split("/")[0] for name, _ in events} == {"kworker"}


@pytest.mark.every_kernel(but="debug")
def test_faults_need_no_mmap_lock_where_the_kernel_can_do_without(rig):
    driver = rig.stored_driver(2000, window=4000)
    event = "mmap_lock/mmap_lock_start_locking"
    checks = (f"check {n} 1 1" for n in random.Random(1).sample(range(2000), 2000))

    def locks_taken_by_five_faults():
        before = driver.counters()["pages_in"]
        five = [next(checks) for _ in range(5)]
        events = traced(rig, event, lambda: driver.do(*five), 'comm == "memory_driver"')
        assert driver.counters()["pages_in"] > before
        return len(events)

    if "PER_VMA_LOCK" in rig.kernel.options:
        # A wait of over 10 ms ends under mmap_lock.
        wait_for(lambda: not locks_taken_by_five_faults(), "five short waits", 60)
    else:
        assert locks_taken_by_five_faults() >= 5


@pytest.mark.parametrize("way", ["pager", "swap"])
@pytest.mark.every_kernel(but="debug")
def test_waits_are_memory_stalls_and_major_faults(rig, way):
    path, inside = rig.cgroup()
    inside += " taskset 1"  # the kernel averages the stalls of all busy CPUs
    if way == "swap":
        rig.swap_on("64M")
        driver = rig.memory_driver(inside).do("pin", "map 2000", "fill 0 2000 1")
        driver.swap_out(0, 2000)
    else:
        driver = rig.stored_driver(2000, window=256, prefix=inside).do("window 2")

    def reading():
        stalled = re.search(r"total=(\d+)", rig.guest.read(f"{path}/memory.pressure"))
        stat = rig.guest.read(f"/proc/{driver.pid}/stat").split()
        return (
            int(stalled[1]) / 1e6,
            int(stat[11]),
            float(rig.run("cut -d' ' -f1 /proc/uptime")),
        )

    def growth(*lines):
        before = reading()
        driver.do(*lines)
        return [new - old for old, new in zip(before, reading())]

    rig.netem("delay 50ms")
    pages = [n * n * 37 % 1500 + 200 for n in range(20)]
    stalled, major, elapsed = growth(*(f"check {page} 1 1" for page in pages))
    assert 0.75 < stalled < elapsed and 15 <= major <= 25
    stalled, major, _ = growth(f"check {pages[-1]} 1 1")
    assert stalled < 0.04 and not major


@pytest.mark.guest(usual=True)
def test_a_slow_read_of_swap_does_not_make_its_page_look_hot(rig):
    """The multi-generational LRU would set the flag itself, so it is turned off."""
    header = next(rig.kernel.headers.parent.glob("*/include/linux/page-flags.h"))
    names = re.findall(r"^\tPG_(\w+),", header.read_text(), re.M)
    workingset = 1 << names.index("workingset")
    knob = "/sys/kernel/mm/lru_gen/enabled"
    rig.afterwards(f"echo {rig.guest.read(knob).strip()} >{knob}")
    rig.run(f"echo n >{knob}")
    rig.swap_on("64M")
    driver = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 400", "fill 0 400 1")
    driver.swap_out(0, 400)
    rig.netem("delay 20ms")
    for name in "folio_add_new_anon_rmap", "folio_add_anon_rmap_ptes":
        rig.run(f"echo 'p:swap/map {name} flags=+0(%di):x64' >>{TRACING}/kprobe_events")
    checks = [f"check {page} 1 1" for page in range(0, 400, 40)]
    events = traced(
        rig, "swap/map", lambda: driver.do(*checks), 'comm == "memory_driver"'
    )
    rig.run(f"echo >{TRACING}/kprobe_events")
    flags = [int(re.search(r"flags=(\w+)", text)[1], 16) for _, text in events]
    assert len(flags) >= 10 and not [each for each in flags if each & workingset]
