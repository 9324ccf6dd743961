# SPDX-License-Identifier: MIT
"""The compressed pool between the window and the store.

The driver's sparse pages shrink to about a quarter, so a budget of 512 pages has
room for FITS of them and not for OVERFLOWS.
"""

import json
import re
import struct

import pytest

from client import PAGE
from harness import build
from harness.guest import quote
from harness.shell import wait_for
from rig import LONG_TIMEOUT, NETMALLOC, PROGRAMS

BUDGET, FITS, OVERFLOWS = 512, 1100, 2600
COUNTERS = "/proc/netmalloc/counters"
RUN = f"exec {quote(NETMALLOC)} run --local {BUDGET * PAGE}"


def pooled_driver(rig, pages, budget=BUDGET, prefix="exec", spare=0):
    steps = f"window {budget}", "compress 1", f"alloc {pages + spare}"
    return rig.memory_driver(prefix).do(*steps, f"sparse 0 {pages} 1")


def settled(driver):
    """Return the counters, once two readings in a row are the same."""
    readings = [driver.counters()]

    def is_still():
        readings.append(driver.counters())
        return readings[-1] == readings[-2]

    wait_for(is_still, "the worker")
    return readings[-1]


def change(driver, *lines):
    before = settled(driver)
    after = settled(driver.do(*lines))
    return {name: after[name] - before[name] for name in after}


def local(driver):
    counters = driver.counters()
    return counters["resident"] + counters["pool_size"]


def through_proxy(rig, **parameters):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, **parameters)
    return proxy


@pytest.mark.every_kernel
def test_what_fits_the_budget_never_reaches_the_store(rig):
    driver = pooled_driver(rig, FITS)
    driver.do(f"sparse-pick 0 {FITS} 1", f"sparse 0 {FITS} 2")
    counters = settled(driver.do(f"sparse-check 0 {FITS} 2"))
    assert counters["pages_out"] == counters["waits"] == counters["stored"] == 0
    assert not rig.held() and counters["pool_hits"] > FITS
    assert counters["resident"] + counters["pooled"] == FITS
    assert 0.8 * BUDGET < counters["resident"] + counters["pool_size"] <= BUDGET
    assert 3.4 < counters["compressed"] * PAGE / counters["compressed_bytes"] < 4.1
    assert FITS / 6 < counters["pool_size"] < FITS / 3


@pytest.mark.every_kernel
def test_a_full_pool_sends_its_coldest_pages_in_batches(rig):
    driver = pooled_driver(rig, OVERFLOWS)
    moved = change(driver, f"sparse-pick 0 {OVERFLOWS} 1")
    assert moved["pages_out"] > 8 * moved["writes"] > 0
    assert 0.3 * OVERFLOWS < moved["pages_in"] < 0.7 * OVERFLOWS
    # A page that the store has is not written again, although it enters the pool.
    driver.do(f"evict 0 {OVERFLOWS}")
    moved = change(driver, f"sparse-pick 0 {OVERFLOWS} 1")
    assert moved["pages_out"] == 0 and moved["pool_hits"] > 200
    counters = settled(driver)
    assert counters["resident"] + counters["pooled"] + counters["stored"] == OVERFLOWS
    assert 0.8 * BUDGET < local(driver) <= BUDGET
    assert counters["peak_pool_size"] < BUDGET


def test_another_backend_gets_it_too(rig):
    rig.load(server="@ramstore")
    rig.run(quote("insmod", build.example_backend(rig.kernel)))
    rig.afterwards("rmmod ramstore")
    driver = pooled_driver(rig, OVERFLOWS)
    moved = change(driver, f"sparse-pick 0 {OVERFLOWS} 1")
    assert moved["pool_hits"] > 200
    assert 0.3 * OVERFLOWS < moved["pages_in"] < 0.7 * OVERFLOWS
    driver.do(f"sparse-check 0 {OVERFLOWS} 1")


def test_evict_goes_past_the_pool(rig):
    driver = pooled_driver(rig, FITS).do("sparse-check 0 50 1", f"evict 0 {FITS}")
    assert local(driver) == 0 and driver.counters()["stored"] == rig.held() == FITS
    driver.do(f"sparse-check 0 {FITS} 1")


def test_noise_soon_costs_no_attempts_and_text_is_noticed_again(rig):
    driver = pooled_driver(rig, 0, spare=5000)
    noise = change(driver, "fill 0 3000 1")
    assert 8 <= noise["incompressible"] < 150 and not noise["pool_size"]
    assert 3000 - BUDGET <= noise["pages_out"] <= 3000
    assert change(driver, "sparse 3000 2000 1")["compressed"] > 800
    driver.do("check 0 3000 1", "sparse-check 3000 2000 1")


def test_a_scan_is_read_ahead_and_leaves_the_pool_alone(rig):
    driver = pooled_driver(rig, 6000, budget=1024).do("evict 0 6000")
    driver.do(*["sparse-pick 0 1500 1"] * 6)
    scan = change(driver, "sparse-check 1500 4500 1")
    assert scan["waits"] < 450 and scan["prefetch_hits"] > 4000
    assert change(driver, "sparse-pick 0 1500 1")["pages_in"] < 150


def test_a_range_that_is_advised_sequential_pushes_nothing_out(rig):
    """Pages that come by a fault of their own would otherwise enter the pool."""
    driver = pooled_driver(rig, 6000, budget=1024).do("evict 0 6000")
    driver.do(*["sparse-pick 0 1500 1"] * 6, "sequential 1500 4500")
    driver.do(*["sparse-pick 1500 4500 1"] * 2)
    assert change(driver, "sparse-pick 0 1500 1")["pages_in"] < 500


@pytest.mark.guest(counting=True)
def test_a_loop_in_order_gets_the_window_from_the_pool(rig):
    driver = pooled_driver(rig, 5000, budget=2048)
    assert settled(driver)["pool_size"] > 1024

    def loop_fits():
        moved = change(driver, *["sparse-check 0 1100 1"] * 5)
        return moved["pool_hits"] + moved["pages_in"] == 0

    wait_for(loop_fits, "the window to grow", 120)
    assert driver.counters()["pool_size"] < 1024


@pytest.mark.guest(counting=True)
def test_the_split_follows_the_program(rig):
    """A loop that fits the budget gets the window. Scattered reads get the pool."""
    driver = pooled_driver(rig, 1400)
    assert settled(driver)["pool_size"] > BUDGET / 2

    def loop_fits():
        return change(driver, *["sparse-pick 0 300 1"] * 5)["faults"] < 50

    wait_for(loop_fits, "the window to grow", 120)
    assert driver.counters()["pool_size"] < BUDGET / 2

    def pool_has_grown():
        driver.do("sparse-pick 0 1400 1")
        return driver.counters()["pool_size"] > 0.65 * BUDGET

    wait_for(pool_has_grown, "the pool to grow", 120)


def test_a_program_must_ask_for_it(rig):
    def compresses(*steps, window=BUDGET):
        driver = rig.memory_driver().do(f"window {window}", *steps, "alloc 700")
        counters = settled(driver.do("sparse 0 700 1"))
        assert bool(counters["compressed"]) != bool(counters["pages_out"])
        return bool(counters["compressed"])

    assert not compresses() and compresses("compress 1")
    assert rig.memory_driver().ask("compress 2") == "EINVAL"
    rig.end_processes()
    rig.wait_until_empty()
    rig.load(compress=1)
    assert compresses() and not compresses("compress 0")
    assert not compresses(window=2)


def test_turning_it_off_empties_it(rig):
    driver = pooled_driver(rig, FITS).do("compress 0")
    wait_for(lambda: not driver.counters()["pool_size"], "an empty pool")
    driver.do(f"sparse-check 0 {FITS} 1")


def test_the_command_uses_it_and_shows_it(rig):
    def run(options):
        driver = rig.memory_driver(f"{RUN} --stats {options} --")
        driver.do(f"alloc {FITS}", f"sparse 0 {FITS} 1", f"sparse-check 0 {FITS} 1")
        shown = [rig.run(quote(NETMALLOC, "stat", *how)) for how in ([], ["--json"])]
        driver.process.write("")
        driver.process.check()
        return driver.process.err, shown[0], json.loads(shown[1])["by_process"]

    summary, table, processes = run("")
    assert re.search(r"pool at most 1\.\dM, ratio [34]\.\d, \d{3,4} hits", summary)
    assert re.search(r"pool +1\.\dM, the only place of \d\.\dM; ratio \d", table)
    ours = max(processes, key=lambda process: process["pool_size"])
    assert 3.4 < ours["pool_ratio"] < 4.3 and ours["pool_hits"] > FITS / 2
    summary, _, processes = run("--no-compress")
    assert "pool" not in summary and not any(p["compressed"] for p in processes)
    wrong = rig.guest.attempt(f"{RUN} env NETMALLOC_COMPRESS=yes true")
    assert wrong.status == 125 and "must be 0 or 1" in wrong.err


def test_its_tracepoint(rig):
    """The event comes with the pager's tick, so the program must outlive one."""
    rig.run("cd /sys/kernel/tracing; echo >trace")
    enable = "/sys/kernel/tracing/events/netmalloc/netmalloc_pool/enable"
    rig.run(f"echo 1 >{enable}")
    rig.afterwards(f"echo 0 >{enable}")
    pooled_driver(rig, FITS)
    event = re.compile(r"netmalloc_pool: size=[1-9]\d* pages=[1-9]\d* limit=448")
    path = "/sys/kernel/tracing/trace"
    wait_for(lambda: event.search(rig.guest.read(path)), "the pool's event")


def test_traces_and_sweeps_use_it(rig):
    path = rig.guest.share / "result"
    work = "printf 'alloc 1000\\nsparse 0 1000 1\\nsparse-pick 0 1000 1\\n' | "
    work += quote(PROGRAMS / "memory_driver")

    def run(*words):
        command = quote(NETMALLOC, *words, "--local", "2M", "-o", path)
        job = rig.guest.attempt(f"{command} sh -c {quote(work)}")
        job.check()
        return job.err

    def hits():
        records = struct.iter_unpack("<QQQII", path.read_bytes()[32:])
        return sum(flags & 4 and not wait for _, _, wait, _, flags in records)

    assert "pool at most" in run("trace") and 300 < hits() < 1200
    assert "pool" not in run("trace", "--no-compress") and not hits()
    for options, sends in ([], False), (["--no-compress"], True):
        run("sweep", *options)
        assert (int(path.with_suffix(".csv").read_text().split(",")[-1]) > 300) == sends


@pytest.mark.guest(counting=True)
def test_auto_sizes_window_and_pool_together(rig):
    driver = rig.memory_driver(f"exec {quote(NETMALLOC)} run --local auto --")
    driver.do("alloc 3000", "sparse 0 3000 1")
    wait_for(lambda: local(driver) < 300, "an idle program to shrink", 120)
    assert driver.counters()["stored"] > 1500
    driver.do("sparse-check 0 3000 1")


@pytest.mark.every_kernel(but="debug")
def test_it_is_charged_scored_and_reclaimed(rig):
    path, inside = rig.cgroup()
    rig.memory_driver().do("alloc 1")  # so that its files are another cgroup's
    driver = pooled_driver(rig, 10000, budget=4096, prefix=inside)
    pool = settled(driver)["pool_size"]
    assert 1800 < pool < 3000 and not rig.held()
    assert 3700 < rig.number(f"{path}/memory.current") / PAGE < 4096 + 600

    def score():
        return rig.number(f"/proc/{driver.pid}/status", "VmSwap") * 1024 / PAGE

    wait_for(lambda: pool <= score() < pool + 700, "the OOM score")
    rig.run(f"echo 4M >{path}/memory.max")
    assert 200 < local(driver) and driver.counters()["pool_size"] < 1024
    driver.do("sparse-check 0 10000 1")
    assert "oom_kill 0" in rig.guest.read(f"{path}/memory.events")


@pytest.mark.every_kernel
def test_a_child_shares_it_and_inherits_it(rig):
    before = rig.guest.counters()
    driver = pooled_driver(rig, FITS).do("detach")
    wait_for(lambda: rig.counter("processes") == 1, "the parent's pool to be freed")
    after = rig.guest.counters()
    assert after["compressed"] - before["compressed"] < 1.2 * FITS
    assert FITS / 8 < after["pool_size"] < FITS / 3
    driver.do(f"sparse-check 0 {FITS} 1", f"sparse 0 {FITS} 2")
    driver.do(f"sparse-check 0 {FITS} 2")
    assert rig.counter("pages_out") == before["pages_out"]


def test_it_holds_no_locked_page(rig):
    proxy = through_proxy(rig)
    driver = rig.memory_driver(f"{RUN} --").do(f"alloc {OVERFLOWS}", "text 0 100")
    # The first half is read back before it is locked, and the second is not.
    driver.do("sparse 100 1000 1")
    assert not rig.held()
    for page in range(50):
        driver.ask(f"word {page}")
    driver.do("lock 0 100")
    proxy.record()
    driver.do(f"sparse 100 {OVERFLOWS - 100} 2", f"sparse-pick 100 {OVERFLOWS - 100} 2")
    driver.do(f"evict 0 {OVERFLOWS}")
    assert driver.counters()["pool_size"] < 20
    assert len(proxy.seen["up"]) > FITS * PAGE and b"plain text" not in proxy.seen["up"]


@pytest.mark.every_kernel
def test_an_outage_stalls_nobody_until_the_pool_is_full(rig):
    proxy = through_proxy(rig, timeout=LONG_TIMEOUT)
    driver = pooled_driver(rig, 0, spare=OVERFLOWS)
    proxy.refusing = True
    proxy.cut()
    wait_for(lambda: "reconnecting" in rig.guest.read(COUNTERS), "the cut")
    driver.do("sparse 0 1500 1", "sparse-pick 0 1500 1")
    driver.tell(f"sparse 1500 {OVERFLOWS - 1500} 1")
    assert driver.answer(3) is None and 0.9 * BUDGET < local(driver) < 1.1 * BUDGET
    proxy.refusing = False
    assert driver.answer() == "ok"
    driver.do(f"sparse-check 0 {OVERFLOWS} 1")


def test_what_a_full_store_refuses_stays_compressed(rig):
    rig.new_server("--capacity", "4M")
    rig.load()
    driver = pooled_driver(rig, 0, budget=256, spare=1000)
    other = rig.stored_driver(1000, window=256)
    driver.do("sparse 0 1000 1")
    wait_for(lambda: 256 < local(driver) < 400, "the pool to take them")
    other.do("free")
    wait_for(lambda: local(driver) <= 256, "the pool to shrink")
    driver.do("sparse-check 0 1000 1")


def test_its_pages_outlive_a_lost_store(rig):
    """That includes the clean ones, which must be written again."""
    server = rig.new_server()
    rig.load()
    lost = FITS + 399  # No scan's read-ahead reaches this page.
    driver = pooled_driver(rig, FITS, spare=400)
    driver.do(f"sparse {lost} 1 1", f"evict {lost} 1")
    driver.do("evict 0 600", "sparse-check 0 500 1")
    driver.do(f"sparse-check 600 {FITS - 600} 1")
    server.stop()
    rig.new_server(port=server.port)
    wait_for(lambda: rig.logged("no longer has our pages"), "the module to notice")
    wait_for(lambda: "state up" in rig.guest.read(COUNTERS), "the link")
    driver.do(f"evict 0 {FITS}", "sparse-check 0 500 1")
    driver.do(f"sparse-check 600 {FITS - 600} 1")
    rig.allow_log("bus error")
    assert driver.ask(f"sparse-check {lost} 1 1") == "SIGBUS"


def test_encryption_covers_what_leaves_it(rig):
    proxy = through_proxy(rig, encrypt=1)
    driver = pooled_driver(rig, 0, spare=FITS).do(f"text 0 {FITS}")
    word = driver.ask("word 0")
    proxy.record()
    assert driver.do(f"evict 0 {FITS}").ask("word 0") == word
    assert len(proxy.seen["up"]) > FITS * PAGE and b"plain text" not in proxy.seen["up"]


def damage(rig, word):
    """Change one bit wherever the guest's memory has this word."""
    pattern, found = struct.pack("<Q", int(word)), 0
    with open(f"/proc/{rig.guest.qemu_pid}/maps") as maps:
        ranges = [[int(end, 16) for end in line.split()[0].split("-")] for line in maps]
    start, end = next(each for each in ranges if each[1] - each[0] == 384 << 20)
    with open(f"/proc/{rig.guest.qemu_pid}/mem", "r+b", buffering=0) as memory:
        memory.seek(start)
        for match in re.finditer(re.escape(pattern), memory.read(end - start)):
            memory.seek(start + match.start())
            found += memory.write(bytes([pattern[0] ^ 1]))
    assert found


@pytest.mark.guest(megabytes=384)
def test_a_damaged_page_is_never_used_or_sent(rig):
    driver = pooled_driver(rig, 3, spare=FITS)
    clean, read, sent = (driver.ask(f"word {page}") for page in range(3))
    driver.do("evict 0 1", "sparse-check 0 1 1", f"sparse 3 {FITS} 1")
    driver.do(*[f"sparse-pick 3 {FITS} 1"] * 2)  # so that all three leave the window
    for word in clean, read, sent:
        damage(rig, word)
    rig.allow_log("bus error")
    driver.do("sparse-check 0 1 1")
    assert driver.ask("sparse-check 1 1 1") == "SIGBUS"
    assert driver.ask("evict 2 1") == "EIO" and rig.held() == 1
    assert driver.ask("sparse-check 2 1 1") == "SIGBUS"
    assert len(rig.logged("pool is damaged")) == rig.counter("errors_checksum") == 3
