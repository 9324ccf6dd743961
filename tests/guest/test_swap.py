# SPDX-License-Identifier: MIT
"""netmalloc swap, and the column for swap in docs/failures.md."""

import json
import re
import signal
import time

import pytest

from client import PAGE
from harness import build, network
from harness.cluster import Cluster
from harness.guest import quote
from harness.shell import ROOT, time_limit, wait_for
from rig import MADV_PAGEOUT, NETMALLOC

SWAP = quote(NETMALLOC, "swap")
SERVER = ROOT / "server/server.py"
DEVICE = "/dev/netmalloc-swap"
TIMEOUT = "/sys/module/netmalloc/parameters/timeout"
NOBODY = "setpriv --reuid=65534 --regid=65534 --clear-groups"
MADV_DONTNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE = 4, 14, 15
# The kernel frees slots in batches of 64 for each CPU.
LINGERING = 2 * 64 + 20
READ_ERRORS = "Read-error on swap|swap: a page cannot be read"
OUTAGE = "no answer for|swap: the store does not answer.*swap off --force"
FORCE = "import fcntl; fcntl.ioctl(open('/dev/netmalloc'), 0x4008B995, bytes(8))"


def through_proxy(rig, **parameters):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, **parameters)
    rig.swap_on("256M")
    return proxy


def swapped(rig, pages, limit="max"):
    """Only its data is swapped, so that it lives through the loss of the store."""
    path, inside = rig.cgroup(limit)
    driver = rig.memory_driver(inside).do("pin", f"map {pages}", f"fill 0 {pages} 1")
    driver.cgroup = path
    return driver.swap_out(0, pages)


def job(rig, budget="8M"):
    return rig.memory_driver(f"exec {quote(NETMALLOC)} run --all --local {budget} --")


def refusal(rig, command):
    attempt = rig.guest.attempt(command)
    assert attempt.status
    return attempt.err


def state(rig):
    return rig.guest.read("/proc/netmalloc/counters").split()[1]


def cut_off(proxy):
    proxy.refusing = True
    proxy.cut()


def outlast_the_timeout(rig):
    """Twice, so that whatever was under way has been given up."""
    before = rig.counter("errors_timeout")
    wait_for(lambda: rig.counter("errors_timeout") > before + 1, "time-outs", 100)


def read_one_page_at_a_time(rig):
    rig.run("echo 0 >/proc/sys/vm/page-cluster")
    rig.afterwards("echo 3 >/proc/sys/vm/page-cluster")


@pytest.mark.every_kernel(but="debug")
def test_on_and_off(rig):
    rig.new_server("--capacity", "64M")
    rig.load()
    assert "netmalloc" not in rig.guest.read("/proc/swaps")
    assert "off already" in rig.guest.attempt(f"{SWAP} off").err
    assert "capacity of 64.0M" in refusal(rig, f"{SWAP} on 65M")
    assert "not a size" in refusal(rig, f"{SWAP} on 12")
    assert "needs root" in refusal(rig, f"{NOBODY} {SWAP} on")

    assert "any program's pages" in rig.guest.attempt(f"{SWAP} on").err
    assert re.search(rf"{DEVICE}\s+partition\s+65536\s", rig.guest.read("/proc/swaps"))
    assert "on already" in refusal(rig, f"{SWAP} on")
    assert "swap off" in refusal(rig, quote(NETMALLOC, "unload"))
    assert "in use" in refusal(rig, "rmmod netmalloc")

    driver = swapped(rig, 4000)
    stat = json.loads(rig.run(quote(NETMALLOC, "stat", "--json")))
    assert stat["swap_size"] == 16384 and 4000 <= stat["swap_stored"] < 4100
    assert rig.held() == stat["swap_stored"]
    read_one_page_at_a_time(rig)
    off = rig.guest.attempt(f"{SWAP} off")
    total = float(re.search(r"of ([\d.]+)M left to fetch", off.err)[1])
    # The kernel's count includes the slots that each CPU holds in reserve.
    assert off.status == 0 and -0.1 < total - stat["swap_stored"] / 256 < 1
    assert 4000 / 64 < rig.counter("reads") < 4000 / 8
    wait_for(lambda: not rig.held(), "an empty store")
    driver.do("check 0 4000 1")
    rig.swap_on("8 MB")
    assert rig.counter("swap_size") == 2048


@pytest.mark.parametrize("host", ["127.0.0.2", network.GUEST, network.GUEST6])
def test_a_server_on_this_machine_is_refused(rig, host):
    listen = "::" if ":" in host else host
    server = rig.guest.start(f"exec {quote(SERVER)} -l {listen} -p 7000")
    server.expect(lambda: "listening" in server.err)
    rig.load(server=f"[{host}]:7000" if ":" in host else f"{host}:7000")
    assert "is on this machine" in refusal(rig, f"{SWAP} on")
    rig.unload()


@pytest.mark.every_kernel
def test_the_device_is_for_swap_alone(rig):
    rig.swap_on("16M")
    swapped(rig, 100)
    rig.run(f"chmod 666 {DEVICE}")
    rig.afterwards(f"chmod 600 {DEVICE}")
    assert "not permitted" in refusal(rig, f"{NOBODY} cat {DEVICE}")
    assert "Input/output" in refusal(rig, f"dd if={DEVICE} bs=4K skip=1 iflag=direct")
    ioctl = "import fcntl; fcntl.ioctl(open('/dev/netmalloc'), 0x4008B98C, b'1' * 8)"
    for code in ioctl, FORCE:
        assert "PermissionError" in refusal(rig, f"{NOBODY} python3 -Sc {quote(code)}")


@pytest.mark.every_kernel
@pytest.mark.guest(needs="TRANSPARENT_HUGEPAGE")
def test_huge_pages_are_written_whole(rig):
    """Each of them is more than all the writes that may be on their way."""

    def written_whole():
        return rig.number("/proc/vmstat", "thp_swpout")

    rig.swap_on("64M")
    before = written_whole()
    driver = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 2048")
    driver.do(f"advise 0 2048 {MADV_HUGEPAGE}", "fill 0 2048 1").swap_out(0, 2048)
    assert 1 <= written_whole() - before <= 4
    assert 2048 <= rig.counter("swap_stored") < 2148
    driver.do("check 0 2048 1")


@pytest.mark.every_kernel
@pytest.mark.guest(needs="HIBERNATION")
def test_hibernation_is_refused(rig):
    rig.swap_on("16M")
    assert refusal(rig, "echo disk >/sys/power/state")
    assert rig.logged("hibernation would lose swapped pages")


@pytest.mark.every_kernel
def test_freed_pages_leave_the_store(rig):
    rig.swap_on("64M")
    driver = swapped(rig, 2000)
    driver.do(f"advise 0 1500 {MADV_DONTNEED}")
    wait_for(lambda: 0 <= rig.held() - 500 < LINGERING, "the discarded pages to go")
    driver.do("check 1500 500 1", "check 0 1500 0")
    driver.process.signal(signal.SIGKILL)
    wait_for(lambda: rig.held() < LINGERING, "the rest to go")


@pytest.mark.every_kernel
def test_the_network_lets_go_of_pages_that_any_cpu_has_sent(rig):
    rig.swap_on("64M")
    for cpu in 0, 1:
        driver = rig.memory_driver(f"{rig.cgroup()[1]} taskset -c {cpu}")
        # Later, a ping would shake them loose.
        driver.do("pin", "map 400", "fill 0 400 1").swap_out(0, 400, seconds=20)


@pytest.mark.every_kernel
@pytest.mark.parametrize(
    "piece, least_hits, most_fetched",
    [(3000, 1900, 2000 + 2 * 64), (200, 1500, 2400)],
    ids=["in-order", "scattered"],
)
def test_scans_are_read_ahead(rig, piece, least_hits, most_fetched):
    """Each CPU swaps pages out to a cluster of slots of its own.

    So a change of CPU breaks the pages' order on the disk, and read-ahead may run on
    past each break. The test chooses the CPUs, so that the scheduler cannot.
    """
    rig.swap_on("64M")
    driver = rig.memory_driver(f"{rig.cgroup()[1]} taskset -c 0")
    driver.do("pin", "map 3000", "fill 0 3000 1")
    for turn, first in enumerate(range(0, 3000, piece)):
        rig.run(f"taskset -cp {turn % 2} {driver.pid}")
        driver.do(f"advise {first} {piece} {MADV_PAGEOUT}")
    driver.swap_out(0, 3000)
    hits, fetched = rig.counter("prefetch_hits"), rig.counter("prefetched")
    driver.do("check 0 2000 1")
    assert least_hits < rig.counter("prefetch_hits") - hits < 2064
    assert 2000 < rig.counter("prefetched") - fetched < most_fetched


@pytest.mark.every_kernel
def test_a_slot_that_is_used_again_gives_its_new_page(rig):
    """Swap is so small that slots return while read ahead, or just after a free."""
    rig.swap_on("3M")
    driver = swapped(rig, 500)
    for seed in range(2, 6):
        driver.do(f"check 0 150 {seed - 1}")
        steps = f"advise 0 500 {MADV_DONTNEED}", f"fill 0 500 {seed}"
        for line in *steps, f"advise 0 500 {MADV_PAGEOUT}":
            driver.tell(line)
        assert [driver.answer() for _ in range(3)] == ["ok"] * 3
        driver.swap_out(0, 500).do(f"check 0 500 {seed}").swap_out(0, 500)
    assert rig.counter("prefetch_hits")


@pytest.mark.every_kernel(but="debug")
def test_swap_off_leaves_swap_on_for_a_job_that_would_not_fit(rig):
    rig.swap_on("64M")
    driver = swapped(rig, 4000, "8M")
    assert f"{driver.cgroup} would not fit" in refusal(rig, f"{SWAP} off")
    driver.do("check 0 4000 1")
    rig.run(f"echo 20M >{driver.cgroup}/memory.max; {SWAP} off")
    driver.do("check 0 4000 1")

    rig.swap_on("64M")
    ours = job(rig, "4M").do("map 2000", "fill 0 2000 1")
    assert re.search(r"netmalloc-\w+ would not fit", refusal(rig, f"{SWAP} off"))
    forced = rig.guest.attempt(f"{SWAP} off --force")
    assert not forced.status and forced.err.count("lifted the memory limit") == 1
    ours.do("check 0 2000 1")


@pytest.mark.parametrize("backend", ["local", "five members", "encrypted"])
def test_other_backends(rig, backend):
    if backend == "five members":
        rig.load(server="@ramstore")
        rig.run(quote("insmod", build.example_backend(rig.kernel)))
        rig.afterwards("rmmod ramstore")
        assert "give a SIZE" in refusal(rig, f"{SWAP} on")
    else:
        rig.load(**({"server": "local"} if backend == "local" else {"encrypt": 1}))
    rig.swap_on("64M")
    driver = job(rig, "4M").do("map 2000", "fill 0 2000 1", "check 0 2000 1")
    driver.do("fill 0 1000 2", "check 0 1000 2", "check 1000 1000 1")
    assert rig.counter("swap_stored") > 1000
    assert backend != "five members" or "in use" in refusal(rig, "rmmod ramstore")


def test_redis(rig):
    cluster = rig.own(Cluster())
    front = rig.new_server("--store", cluster.url)
    rig.server = None
    rig.load(server=front.address)
    rig.swap_on("64M")
    job(rig).do("map 4000", "fill 0 4000 1", "check 0 4000 1")
    assert rig.counter("swap_stored") > 2000


@pytest.mark.every_kernel
@pytest.mark.guest(parallel=True)
def test_cuts_and_a_stall_kill_no_job(rig):
    proxy = through_proxy(rig)
    proxy.cut_within = 1_500_000
    proxy.cut()
    driver = job(rig, "4M").do("map 2000", "fill 0 2000 1")
    cut_off(proxy)
    driver.tell("fill 0 2000 2")
    assert driver.answer(3) is None and state(rig) == "reconnecting"
    proxy.refusing = False
    assert driver.answer() == "ok"
    driver.do("check 0 2000 2")
    assert proxy.cuts > 5
    proxy.cut_within = None


# Without this option, reclaim itself waits for writes.
@pytest.mark.every_kernel
@pytest.mark.guest(needs="CGROUP_WRITEBACK")
def test_a_stalled_program_can_be_killed(rig):
    proxy = through_proxy(rig, timeout=0)
    reader, writer = swapped(rig, 400), job(rig).do("map 8000")
    proxy.flowing.clear()
    for driver, line in (reader, "check 0 10 1"), (writer, "fill 0 8000 1"):
        driver.tell(line)
        assert driver.answer(2) is None
    rig.run(f"pkill -9 -g {reader.pid},{writer.pid} -x memory_driver")
    assert reader.process.wait(30).status == writer.process.wait(30).status == -9
    proxy.flowing.set()


@pytest.mark.every_kernel
def test_a_killed_program_does_not_wait(rig):
    """One is in a fault. The other needs a swapped page only in order to exit."""
    proxy = through_proxy(rig, timeout=0)
    rig.allow_log(OUTAGE)
    read_one_page_at_a_time(rig)
    reader = swapped(rig, 100)
    sleeper = rig.memory_driver(rig.cgroup()[1]).do("map 1").swap_out(0, 1)
    cut_off(proxy)
    reader.tell("check 0 1 1")
    wait_for(lambda: rig.counter("swap_waiting") == 1, "the read")
    for driver in reader, sleeper:
        driver.process.signal(signal.SIGKILL)
        assert driver.process.wait(60).status == -9
    wait_for(lambda: rig.counter("swap_waiting") > 1, "both reads to be left over")
    assert not rig.counter("failed_faults")
    proxy.refusing = False
    wait_for(lambda: not rig.counter("swap_waiting"), "the reads to end")


@pytest.mark.every_kernel
def test_reads_wait_for_a_server_that_is_away_for_long(rig):
    proxy = through_proxy(rig, timeout=1)
    driver = swapped(rig, 200)
    inside = f"echo $$ >{driver.cgroup}/cgroup.procs;"
    digest = rig.run(f"{inside} head -c 1M /dev/urandom | tee /dev/shm/f | cksum")
    rig.afterwards("rm /dev/shm/f")
    driver.swap_out(0, 200)
    assert rig.counter("swap_stored") >= 200 + 256
    rig.run(f"python3 -Sc {quote(FORCE)}")  # it has ended, so it must not count

    cut_off(proxy)
    driver.tell("check 0 200 1")
    file_reader = rig.guest.start("cksum </dev/shm/f")
    wait_for(lambda: rig.logged("swap: the store does not answer"), "the log", 60)
    rig.allow_log(OUTAGE)
    outlast_the_timeout(rig)
    wait_for(lambda: 2 <= rig.counter("swap_waiting") <= 16, "both to wait")
    assert driver.answer(0) is None and state(rig) == "down"
    doctor = rig.guest.attempt(quote(NETMALLOC, "doctor")).out
    assert re.search(r"PROBLEM swap +programs wait.*\n.*swap off --force", doctor)
    assert "--force" in refusal(rig, f"{SWAP} off")

    local = rig.memory_driver(rig.cgroup()[1]).do("map 500", "fill 0 500 1")
    local.do(f"advise 0 500 {MADV_PAGEOUT}", "check 0 500 1")
    wait_for(lambda: rig.counter("swap_refused") >= 400, "the writes to be refused")
    proxy.refusing = False
    assert driver.answer() == "ok" and file_reader.check() == digest
    local.swap_out(0, 500).do("check 0 500 1")
    assert not rig.counter("failed_faults") and not rig.counter("swap_waiting")


@pytest.mark.every_kernel
def test_swap_off_waits_through_an_outage(rig):
    proxy = through_proxy(rig, timeout=1)
    rig.allow_log(OUTAGE)
    driver = swapped(rig, 600)
    # The link fails after the first pages have come.
    proxy.record()
    proxy.tamper["down"] = lambda data: data * (len(proxy.seen["down"]) < 100 * PAGE)
    off = rig.guest.start(f"{SWAP} off")
    off.expect(lambda: "waits for it" in off.err or off.status)
    outlast_the_timeout(rig)
    assert off.status is None and "swap off --force" in off.err
    proxy.tamper.clear()
    proxy.cut()
    assert off.wait().status == 0 and off.err.endswith("swap is off\n")
    driver.do("check 0 600 1")


@pytest.mark.every_kernel
def test_force_ends_every_wait(rig):
    """Neither a job's limit nor another swap off that waits is in its way."""
    proxy = through_proxy(rig, timeout=1)
    rig.allow_log(f"{OUTAGE}|{READ_ERRORS}|MCE: Killing memory_driver")
    driver = swapped(rig, 600)
    proxy.flowing.clear()
    plain = rig.guest.start(f"{SWAP} off")
    plain.expect(lambda: "waits for it" in plain.err or plain.status)
    rig.run(f"echo 2M >{driver.cgroup}/memory.max")
    driver.tell("check 300 1 1")
    outlast_the_timeout(rig)

    lost = re.search(r"swap is off, but (\d+)", refusal(rig, f"{SWAP} off --force"))
    assert lost and "netmalloc" not in rig.guest.read("/proc/swaps")
    assert 600 <= rig.counter("failed_faults") < 700
    assert driver.answer() == driver.ask("check 150 1 1") == "SIGBUS"
    assert plain.wait().status == 1 and "reads failed" in plain.err
    assert rig.logged("swap: .*within the time-out")
    proxy.flowing.set()


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL], ids=["INT", "KILL"])
def test_an_interrupted_force_gives_up_nothing_more(rig, sign):
    """Its swapoff stays in the kernel until the store answers."""
    proxy = through_proxy(rig, timeout=0)
    rig.allow_log(OUTAGE)
    driver = swapped(rig, 100)
    proxy.flowing.clear()
    force = rig.guest.start(f"exec {SWAP} off --force")
    wait_for(lambda: rig.counter("swap_waiting"), "a read to wait")
    assert rig.guest.read(TIMEOUT) == "0\n"
    force.signal(sign)
    assert force.wait().status == -sign
    if sign != signal.SIGKILL:
        assert force.err.endswith("swap stays on: it was interrupted\n")

    rig.run(f"echo 1 >{TIMEOUT}")
    wait_for(lambda: state(rig) == "down", "the time-out")
    assert not rig.counter("failed_faults")
    outlast_the_timeout(rig)
    proxy.flowing.set()
    driver.do("check 0 100 1")
    assert not rig.counter("failed_faults")


@pytest.mark.parametrize("protocol", [1, 2])
def test_only_shutdown_leaves_the_timeout_changed(rig, protocol):
    rig.load(protocol=protocol)
    for option, before, after in [
        ("force", 0, 0),
        ("force", 99, 99),
        ("shutdown", 0, 30),
        ("shutdown", 99, 30),
        ("shutdown", 5, 5),
    ]:
        rig.run(
            f"set -e; echo {before} >{TIMEOUT}; {SWAP} on 8M; {SWAP} off --{option}"
        )
        assert (option, before, int(rig.guest.read(TIMEOUT))) == (option, before, after)


@pytest.mark.parametrize("outage", ["refusing", "silent"])
def test_a_job_at_its_budget_outlives_an_outage(rig, outage):
    proxy = through_proxy(rig, timeout=1)
    rig.allow_log(OUTAGE)
    driver = job(rig, "4M").do("map 3000", "fill 0 1500 1")
    cut_off(proxy) if outage == "refusing" else proxy.flowing.clear()
    driver.tell("fill 1500 1500 1")
    wait_for(lambda: state(rig) == "down", "the time-out")
    assert driver.answer(4) is None
    used = int(rig.run("cat /sys/fs/cgroup/netmalloc-*/memory.current"))
    assert 3 << 20 < used < 7 << 20
    proxy.refusing = False
    proxy.flowing.set()
    assert driver.answer() == "ok"
    driver.do("check 0 3000 1")


def page_and_swap(rig, pager, swapper, old):
    """Both read what they have, write it anew, and are left with it stored."""
    for driver in pager, swapper:
        driver.do(f"check 0 300 {old}", f"fill 0 300 {old + 1}")
    pager.do("evict 0 300")
    swapper.swap_out(0, 300)
    assert state(rig) == "up" and not rig.counter("errors_timeout")


def outlast_refusals(rig):
    """A channel that is refused tries twice in more than the time-out."""
    before = rig.counter("errors_connect")
    wait_for(lambda: rig.counter("errors_connect") > before + 1, "further attempts")


def test_any_one_connection_is_enough(rig):
    proxy = through_proxy(rig, timeout=10)
    pager, swapper = rig.stored_driver(300, window=256), swapped(rig, 300)
    for channel in range(4):
        proxy.refused_channels = {*range(5)} - {channel}
        proxy.cut()
        page_and_swap(rig, pager, swapper, channel + 1)
    pager.do("check 0 300 5")
    swapper.do("check 0 300 5")
    proxy.refused_channels = set()


def test_a_server_restarts_with_room_for_fewer_connections(rig, tmp_path):
    store = "--store", f"file:{tmp_path}/pages", "--capacity", "32M"
    old = rig.new_server(*store)
    rig.load()
    rig.swap_on("16M")
    pager, swapper = rig.stored_driver(300, window=256), swapped(rig, 300)
    old.stop()
    small = rig.new_server(*store, "--max-connections", "4", port=old.port)
    wait_for(lambda: rig.counter("reconnects") >= 4, "four connections")
    rig.run(f"echo 2 >{TIMEOUT}")
    outlast_refusals(rig)
    page_and_swap(rig, pager, swapper, 1)

    # The long wait of the fifth must not count against the next outage.
    rig.run(f"echo 30 >{TIMEOUT}")
    small.stop()
    rig.new_server(*store, port=old.port)
    page_and_swap(rig, pager, swapper, 2)


def test_a_server_restarted_empty(rig):
    old = rig.new_server()
    rig.load()
    rig.swap_on("64M")
    rig.allow_log(f"{READ_ERRORS}|no longer has our pages")
    driver = swapped(rig, 200)
    old.stop()
    rig.new_server(port=old.port)
    for page in 0, 1, 2, 3, 199:
        assert driver.ask(f"check {page} 1 1") == "SIGBUS"
    assert rig.logged("swap: .*no longer has the page")
    swapped(rig, 200).do("check 0 200 1")


@pytest.mark.parametrize("encrypt", [0, 1])
@pytest.mark.every_kernel
def test_damaged_and_wrong_pages_are_caught(rig, encrypt):
    proxy = through_proxy(rig, encrypt=encrypt)
    read_one_page_at_a_time(rig)
    rig.allow_log(READ_ERRORS)
    proxy.record()
    driver = swapped(rig, 400).do("text 399 1").swap_out(399, 1)
    assert (b"plain text" in proxy.seen["up"]) == (not encrypt)
    proxy.record()
    driver.do("check 0 1 1")
    other = bytes(proxy.seen["down"][-PAGE:])

    def flip(data):
        return data[:-1] + bytes([data[-1] ^ 1]) if len(data) > 200 else data

    def substitute(data):
        return data[:-PAGE] + other[-len(data) :] if len(data) > 200 else data

    for tamper, page in (flip, 100), (substitute, 200):
        proxy.tamper["down"] = tamper
        assert driver.ask(f"check {page} 1 1") == "SIGBUS"
    assert rig.logged("bad checksum") and rig.counter("errors_checksum") == 6
    proxy.tamper["down"] = lambda data: proxy.tamper.clear() or flip(data)
    driver.do("check 300 99 1")

    assert rig.counter("swap_unreadable") == 2
    assert "2 reads failed earlier" in refusal(rig, f"{SWAP} off")
    assert "swap is off, but 2 reads failed" in refusal(rig, f"{SWAP} off --force")
    driver.do("check 101 99 1")


@pytest.mark.parametrize("failure", ["damaged", "late"])
def test_pages_that_are_read_ahead_badly_are_fetched_again(rig, failure):
    proxy = through_proxy(rig)
    read_one_page_at_a_time(rig)
    driver, batches = swapped(rig, 100), []

    def spoil_batches(data):
        if len(data) <= 2 * PAGE:
            return data
        batches.append(data)
        if failure == "damaged":
            return data[:PAGE] + bytes([data[PAGE] ^ 1]) + data[PAGE + 1 :]
        time.sleep(0.5 * (len(batches) == 1))  # a fault waits 0.25 s for a batch
        return data

    proxy.tamper["down"] = spoil_batches
    driver.do("check 0 100 1")
    proxy.tamper.clear()
    assert batches and bool(rig.counter("errors_checksum")) == (failure == "damaged")


@pytest.mark.every_kernel(but="debug")
def test_a_full_store_leaves_pages_local(rig):
    rig.new_server("--capacity", "16M")
    rig.load()
    rig.swap_on()
    filler = rig.stored_driver(3000, window=256)
    path, inside = rig.cgroup()
    # Huge pages could leave up to 511 pages of the room unused.
    small = [f"advise 0 3000 {MADV_NOHUGEPAGE}"]
    small *= "TRANSPARENT_HUGEPAGE" in rig.kernel.options
    driver = rig.memory_driver(inside).do("map 3000", *small, "fill 0 3000 1")

    def takes_the_room_that_is_left():
        assert rig.guest.attempt(f"echo 12M >{path}/memory.reclaim").status
        return 1000 < rig.counter("swap_stored") <= 1096

    wait_for(takes_the_room_that_is_left, "swapping", 100)
    assert rig.counter("swap_refused") > 1000
    driver.do("check 0 3000 1")

    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    # Reclaim tries every unlocked page many times over before the job is killed.
    outgrowing = job(rig, "4M").do("map 8000", "lock 0 750")
    assert "store is full" in outgrowing.ask("mark 750 7250 1")
    assert not rig.logged("Write-error")
    filler.do("free")
    wait_for(lambda: rig.counter("store_free") > 2000, "room")
    driver.swap_out(0, 3000).do("check 0 3000 1")


@pytest.mark.every_kernel
@pytest.mark.guest(needs="TRANSPARENT_HUGEPAGE")
def test_no_part_of_a_huge_page_is_sent_unless_all_of_it_fits(rig):
    rig.new_server("--capacity", "8M")
    rig.load()
    rig.swap_on()
    rig.stored_driver(1700, window=256)
    wait_for(lambda: rig.counter("store_free") < 512, "the store to fill")
    driver = rig.memory_driver().do("pin", "map 1024", f"advise 0 1024 {MADV_HUGEPAGE}")
    huge = f"{-int(driver.ask('address'), 16) // PAGE % 512} 512"
    driver.do(f"fill {huge} 1", f"advise {huge} {MADV_PAGEOUT}")

    def sent_and_refused():
        counters = rig.guest.counters()
        return counters["pages_out"] - 1700, counters["swap_refused"]

    wait_for(lambda: sum(sent_and_refused()) >= 512, "the write")
    assert sent_and_refused() == (0, 512)
    driver.do(f"check {huge} 1")


@pytest.mark.every_kernel(but="debug")
def test_a_full_store_that_comes_last_leaves_a_job_the_other_device(rig):
    rig.new_server("--capacity", "8M")
    rig.load()
    rig.run("mkswap /dev/vda; swapon -p 5 /dev/vda")
    rig.afterwards("swapoff /dev/vda")
    warning = rig.guest.attempt(f"{SWAP} on").err
    assert re.search("after the store: /dev/vda\n.*killed.*--priority -1", warning)
    rig.run(f"{SWAP} off")
    for wrong in "32768", "-2", "last", "''":
        assert "not a priority" in refusal(rig, f"{SWAP} on --priority {wrong}")

    for priority in 4, -1:
        notice = rig.guest.attempt(f"{SWAP} on --priority {priority}").err
        assert re.search("before the store.*/dev/vda", notice)
        ours = re.search(rf"{DEVICE}.*\s(\S+)\n", rig.guest.read("/proc/swaps"))
        assert int(ours[1]) == 4 if priority == 4 else int(ours[1]) < 0
        rig.run(f"{SWAP} off")
    rig.swap_on("--priority -1")
    rig.stored_driver(2048, window=256)
    job(rig, "4M").do("map 3000", "fill 0 3000 1", "check 0 3000 1")
    assert not rig.counter("swap_refused")
    assert "go first to /dev/vda" in rig.guest.attempt(quote(NETMALLOC, "doctor")).out
    assert rig.logged("the store is full")


@pytest.mark.every_kernel
def test_many_jobs_on_one_cgroup_each_count_from_their_start(rig):
    rig.swap_on("64M")
    driver = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 500", "fill 0 300 1")
    assert driver.ask("jobs 400") == "0"
    assert driver.swap_out(0, 300).ask("jobs 0") == "300"
    assert driver.ask("jobs 400") == "0"
    swapped(rig, 100)
    assert driver.do("fill 300 200 1").swap_out(300, 200).ask("jobs 0") == "200"


@pytest.mark.guest(megabytes=384, needs="LRU_GEN")
@pytest.mark.every_kernel
def test_kswapd_frees_the_page_cache_while_writes_are_stalled(rig):
    """The network driver may need that memory in order to receive the answers."""
    # The older LRU leaves alone a cache that is so far below kswapd's goal.
    rig.run("echo y >/sys/kernel/mm/lru_gen/enabled")
    proxy = through_proxy(rig, timeout=0)
    rig.run("echo 1 >/proc/sys/vm/drop_caches; echo 200 >/proc/sys/vm/swappiness")
    driver = rig.memory_driver().do("map 20000", "mark 0 20000 1")
    cached = rig.guest.start("exec </dev/vda; head -c 8M >/dev/null; echo; sleep 999")
    cached.expect(lambda: cached.out)
    assert rig.number("/proc/meminfo", "Buffers") >= 8192
    proxy.flowing.clear()
    # Free memory is now below kswapd's goal, but enough for everybody else.
    rig.run("echo 3000 >/proc/sys/vm/watermark_scale_factor")
    rig.memory_driver().do(
        f"plain {(rig.number('/proc/meminfo', 'MemFree') - 60000) // 4}"
    )
    wait_for(lambda: rig.counter("swap_refused"), "kswapd to go on", 60)
    wait_for(lambda: rig.number("/proc/meminfo", "Buffers") < 4096, "the cache", 60)
    rig.run("echo 10 >/proc/sys/vm/watermark_scale_factor")
    proxy.flowing.set()
    wait_for(lambda: rig.counter("swap_stored") >= 256, "the stalled writes")
    driver.do("peek 0 20000 1")


@pytest.mark.guest(megabytes=384, parallel=True)
@pytest.mark.every_kernel(but="debug")
def test_the_machine_is_out_of_memory_and_the_link_is_slow(rig):
    proxy = through_proxy(rig, encrypt=None)
    rig.netem("delay 50ms")
    if rig.slow:
        # KASAN holds back a mebibyte of freed objects on each CPU, which is the
        # whole reserve that the network driver and ARP draw on.
        rig.run("echo 8192 >/proc/sys/vm/min_free_kbytes")

    def pages_of(name, path="meminfo"):
        return rig.number(f"/proc/{path}", name) // 4

    pages = round(pages_of("MemAvailable"), -3) + 10000
    driver = rig.memory_driver().do(f"map {pages + 20000}")
    driver.tell(f"mark 0 {pages} 1")
    wait_for(lambda: rig.held() > 2000, "swapping", 200)
    proxy.cut()
    assert driver.answer(time_limit(400)) == "ok"
    # The kernel chooses whose pages go, and keeps a copy of some of them.
    while pages_of("VmSwap", f"{driver.pid}/status") - pages_of("SwapCached") < 4000:
        driver.do(f"mark {pages} 1000 1")
        pages += 1000
    assert "only" in refusal(rig, f"{SWAP} off")
    for first in range(0, pages, 1000):
        if first < 3000 or rig.counter("pages_in") <= 2000:
            driver.do(f"peek {first} 1000 1")
    assert rig.counter("pages_in") > 2000 and rig.counter("reconnects")
    # The network driver may find no buffer in an interrupt; it tries again later.
    # So does the kswapd of newer kernels, whose swap tables forgo the reserves.
    rig.allow_allocation_reports()
    harmless = "GFP_ATOMIC|__GFP_ZERO.__GFP_COMP.__GFP_NOMEMALLOC"
    assert not rig.logged(f"oom-killer|allocation failure(?!.*({harmless}))")


@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.every_kernel
def test_allocation_failures(rig):
    """Whatever the module allocates can fail, in the program and in workers.

    Other allocations must succeed, or 9p could not read the program's code.
    """
    rig.load(encrypt=1)
    rig.swap_on("64M")
    driver = swapped(rig, 800)
    slabs = rig.fail_below("failslab", "netmalloc", percent=10)
    rig.run(f"echo 1000000 >{slabs}/times")
    driver.do("check 0 800 1")
    assert int(rig.guest.read(f"{slabs}/times")) < 1000000 - 10
    # A write takes a page for its transfer, and its cipher allocates nothing.
    rig.run("echo 0 >/sys/kernel/debug/fail_page_alloc/min-order")
    pages = rig.fail_below("fail_page_alloc", "netmalloc", percent=60)
    driver.do("fill 0 800 2", f"advise 0 800 {MADV_PAGEOUT}", "check 0 800 2")
    wait_for(lambda: rig.counter("swap_refused"), "writes to be refused")

    written = rig.counter("pages_out")
    rig.run(
        f"echo 1 | tee {slabs}/probability {pages}/probability;"
        f" echo 2M >{driver.cgroup}/memory.high"
    )
    driver.do("fill 0 800 3", "check 0 800 3")
    assert rig.counter("pages_out") - written > 250
    assert not rig.counter("failed_faults") and not rig.counter("errors_other")
