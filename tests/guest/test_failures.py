# SPDX-License-Identifier: MIT
"""A test for each row of docs/failures.md."""

import re
import signal

import pytest

from client import PAGE, Client, page
from harness.guest import quote
from harness.shell import wait_for
from kernel_log import VMALLOC_SPLIT
from rig import LONG_TIMEOUT, NETMALLOC, PROGRAMS

KEY = b"a key that both ends have"


def through_proxy(rig, **parameters):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, **parameters)
    return proxy


def begin_waiting(rig, driver, line):
    before = rig.counter("bytes_sent")
    driver.tell(line)
    wait_for(lambda: rig.counter("bytes_sent") > before, "the request")


def state(rig):
    return rig.guest.read("/proc/netmalloc/counters").split()[1]


@pytest.mark.parametrize("window,most_bytes", [(2, 20_000), (256, 700_000)])
def test_connections_cut_at_any_byte(rig, window, most_bytes):
    proxy = through_proxy(rig)
    proxy.cut_within = most_bytes
    proxy.cut()
    pages = 40 if window == 2 else 900
    driver = rig.memory_driver().do(f"window {window}", f"alloc {pages}")
    for seed in 1, 2, 3:
        driver.do(f"fill 0 {pages} {seed}", f"check 0 {pages} {seed}")
    assert proxy.cuts > 10
    proxy.cut_within = None


def test_a_lossy_link(rig):
    rig.netem("delay 2ms 2ms loss 2% duplicate 2% reorder 10%")
    rig.stored_driver(600, window=256).do("check 0 600 1")


@pytest.mark.parametrize("timeout,outage", [(30, 2), (0, 4)])
def test_an_outage_within_the_timeout_only_stalls(rig, timeout, outage):
    proxy = through_proxy(rig, timeout=timeout)
    driver = rig.stored_driver(20)
    proxy.refusing = True
    proxy.cut()
    driver.tell("fill 0 20 2")
    assert driver.answer(outage) is None and state(rig) == "reconnecting"
    proxy.refusing = False
    assert driver.answer() == "ok"
    driver.do("check 0 20 2")


def test_a_core_file_lacks_the_stored_pages_while_the_store_is_down(rig):
    proxy = through_proxy(rig, timeout=2)
    rig.allow_log("no answer for|is back")
    folder = rig.run("mktemp -d -p /dev/shm").strip()
    rig.afterwards(f"rm -r {folder}")
    prefix = f"cd {folder}; ulimit -c unlimited; exec"
    steps = "window 1024", "alloc 300", "fill 0 300 1", "evict 0 200"
    early, late = (rig.memory_driver(prefix).do(*steps) for _ in range(2))

    def pages_in_core(driver):
        driver.process.signal(signal.SIGABRT)
        assert driver.process.wait().status == -signal.SIGABRT
        return int(rig.run(f"cd {folder}; stat -c %b core; rm core")) // 8

    whole = pages_in_core(early)
    proxy.refusing = True
    proxy.cut()
    wait_for(lambda: state(rig) == "down", "the time-out")
    assert whole - pages_in_core(late) == pytest.approx(200, abs=4)
    assert len(rig.logged(f"core file of process {late.pid} has zeros")) == 1
    proxy.refusing = False


def test_a_page_is_kept_until_its_write_is_acknowledged(rig):
    proxy = through_proxy(rig)
    driver = rig.memory_driver().do("window 64", "alloc 8", "fill 0 8 1")
    proxy.tamper["up"] = lambda data: b""
    begin_waiting(rig, driver, "evict 0 8")
    assert driver.answer(0.5) is None and driver.counters()["stored"] == 0
    proxy.tamper.clear()
    proxy.cut()
    assert driver.answer() == "ok"
    driver.do("check 0 8 1")


def test_replayed_writes_and_replies_change_nothing(rig):
    proxy = rig.new_proxy()
    proxy.record()
    rig.load(server=proxy.address)
    hello = bytes(proxy.seen["up"][:48])
    driver = rig.memory_driver().do("alloc 1", "fill 0 1 1")
    proxy.record()
    driver.do("evict 0 1")
    old_write = bytes(proxy.seen["up"])
    proxy.record()
    driver.do("check 0 1 1")
    old_reply = bytes(proxy.seen["down"])
    driver.do("fill 0 1 2", "evict 0 1")

    late = Client(rig.server, name=hello[16:32], channel=9)
    late.sock.sendall(old_write)
    assert late.receive() == (0, [])
    late.close()
    proxy.tamper["down"] = lambda data: proxy.tamper.clear() or old_reply + data
    driver.do("check 0 1 2")
    assert rig.counter("errors_protocol") == 1 and not rig.counter("errors_checksum")


@pytest.mark.parametrize("how", ["gone", "stalled"])
@pytest.mark.every_kernel
def test_a_server_away_for_too_long(rig, how):
    proxy = through_proxy(rig, timeout=2)
    driver = rig.stored_driver(20, window=8).do("check 19 1 1")
    if how == "gone":
        proxy.refusing = True
        proxy.cut()
    else:
        proxy.flowing.clear()
    assert driver.ask("check 0 1 1") == "SIGBUS"
    assert len(rig.logged("memory_driver.*bus error.*within the time-out")) == 1
    assert rig.logged("no answer for 2 s") and state(rig) == "down"
    assert driver.ask("write 1") == "EFAULT"
    assert driver.ask("evict 19 1") == "EIO"
    driver.do("check 19 1 1")
    rig.memory_driver().do("alloc 30", "fill 0 30 1", "check 0 30 1")

    proxy.refusing = False
    proxy.flowing.set()
    wait_for(lambda: state(rig) == "up", "the link")
    driver.do("check 0 20 1")


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_server_restarted_empty(rig, protocol):
    old = rig.new_server()
    rig.load(protocol=protocol)
    driver = rig.stored_driver(20, window=8).do("check 19 1 1")
    old.stop()
    rig.new_server(port=old.port)
    assert driver.ask("check 0 1 1") == "SIGBUS"
    assert len(rig.logged("bus error.*(no longer has the page|wrong page)")) == 1
    assert len(rig.logged("no longer has our pages")) == 1
    wait_for(lambda: state(rig) == "up", "the link")
    # It was clean, but now ours is the only copy.
    driver.do("evict 19 1", "check 19 1 1")
    rig.stored_driver(20).do("check 0 20 1")


def test_a_server_with_a_file_is_restarted_under_programs(rig, tmp_path):
    options = "--capacity", "64M", "--store", f"file:{tmp_path}/pages"
    old = rig.new_server(*options)
    rig.load()
    driver = rig.stored_driver(2000, window=256)
    begin_waiting(rig, driver, "fill 0 2000 2")
    old.stop()
    driver.tell("check 0 2000 2")
    wait_for(lambda: state(rig) == "reconnecting", "the outage")
    rig.new_server(*options, port=old.port)
    assert [driver.answer(), driver.answer()] == ["ok", "ok"]
    assert rig.counter("reconnects") and not rig.counter("failed_faults")


@pytest.mark.every_kernel
def test_a_stalled_server_leaves_the_program_manageable(rig):
    proxy = through_proxy(rig, timeout=LONG_TIMEOUT)
    path, inside = rig.cgroup()
    driver = rig.stored_driver(4, prefix=inside).do("alarms")
    victims = [rig.stored_driver(4) for _ in range(2)]
    proxy.flowing.clear()
    begin_waiting(rig, driver, "check 0 4 1")
    for victim, line in zip(victims, ["check 0 4 1", "write 0"]):
        begin_waiting(rig, victim, line)
        assert "memory_driver" in rig.run(
            f"ps -f -p {victim.pid}; cat /proc/{victim.pid}/smaps"
        )
        victim.process.signal(signal.SIGKILL)
        assert victim.process.wait(30).status == -9

    rig.run(f"echo 1 >{path}/cgroup.freeze")
    wait_for(lambda: "frozen 1" in rig.guest.read(f"{path}/cgroup.events"), "a freeze")
    rig.run(f"echo 0 >{path}/cgroup.freeze")
    driver.process.signal(signal.SIGSTOP)
    wait_for(lambda: ") T " in rig.guest.read(f"/proc/{driver.pid}/stat"), "a stop")
    driver.process.signal(signal.SIGCONT)
    proxy.flowing.set()
    assert driver.answer() == "ok"


def flip(data):
    return data[:-1] + bytes([data[-1] ^ 1]) if len(data) > 200 else data


@pytest.mark.parametrize("protocol,encrypt", [(1, 0), (2, 0), (2, 1)])
@pytest.mark.every_kernel
def test_damaged_stale_and_wrong_pages_are_caught(rig, protocol, encrypt):
    proxy = through_proxy(rig, protocol=protocol, encrypt=encrypt)
    driver = rig.stored_driver(2)
    proxy.record()
    driver.do("check 0 1 1")
    old = bytes(proxy.seen["down"][-PAGE:])
    driver.do("fill 0 1 2", "evict 0 2")

    def substitute(data):
        return data[:-PAGE] + old[-min(len(data), PAGE) :] if len(data) > 200 else data

    for tamper, line in (flip, "0 1 2"), (substitute, "0 1 2"), (substitute, "1 1 1"):
        proxy.tamper["down"] = tamper
        assert driver.ask(f"check {line}") == "SIGBUS"
    assert rig.logged("bad checksum") and rig.counter("errors_checksum") == 9
    proxy.tamper["down"] = lambda data: proxy.tamper.clear() or flip(data)
    driver.do("check 0 1 2", "check 1 1 1")


@pytest.mark.every_kernel
def test_a_full_store(rig):
    rig.new_server("--capacity", "800K")
    rig.load()
    other = Client(rig.server)
    other.put(1, {i * PAGE: page(i) for i in range(150)})
    driver = rig.memory_driver().do("window 16")
    assert driver.ask("alloc 201") == "ENOMEM"
    driver.do("alloc 150", "fill 0 150 1", "check 0 150 1")
    wait_for(lambda: rig.held() == 200, "the store to fill")
    assert driver.counters()["resident"] >= 100
    assert driver.ask("alloc 1") == "ENOMEM" and rig.logged("the store is full")
    assert other.get(1, 0, 149 * PAGE) == [page(0), page(149)]

    other.remove(1, 0, 150)
    wait_for(lambda: driver.counters()["resident"] <= 16, "paging to resume")
    driver.do("check 0 150 1")
    wait_for(lambda: driver.ask("alloc 1") == "ok", "allocation to resume")


@pytest.mark.guest(fresh=True)
def test_the_pages_of_a_machine_that_is_gone_count_as_free(rig):
    rig.new_server("--grace", "1", "--idle", "3")
    rig.load()
    rig.stored_driver(50)
    assert rig.held() == 50
    rig.check_log()
    rig.pull_the_plug()
    wait_for(lambda: rig.held() == 0, "the grace period")


@pytest.mark.every_kernel
def test_a_waiting_fault_keeps_the_module_loaded(rig):
    proxy = through_proxy(rig, timeout=0)
    driver = rig.stored_driver(1)
    proxy.flowing.clear()
    begin_waiting(rig, driver, "touch 0")
    assert driver.answer() == "ok" and driver.ask("free") == "ok"
    assert "in use" in rig.guest.attempt("rmmod netmalloc").err
    proxy.flowing.set()
    driver.process.wait()


@pytest.mark.every_kernel(but="debug")
def test_a_cgroup_limit_below_the_window_means_paging(rig):
    path, inside = rig.cgroup("12M")
    driver = rig.memory_driver(inside).do("window 1000000", "alloc 8192")
    driver.do("fill 0 8192 1", "check 0 8192 1")
    assert "oom_kill 0" in rig.guest.read(f"{path}/memory.events")

    # Now the pressure comes from a neighbour, while the driver is idle.
    rig.run(f"{inside} dd if=/dev/zero of=/dev/null bs=8M count=1")
    assert driver.counters()["resident"] < 1024
    driver.do("check 8000 192 1")


@pytest.mark.guest(megabytes=320)
def test_a_memory_hog_and_a_slow_link(rig):
    rig.load_defaults()
    driver = rig.memory_driver().do("window 1000000", "alloc 30000", "mark 0 30000 1")
    rig.netem("delay 50ms")
    free = rig.number("/proc/meminfo", "MemAvailable")
    hog = rig.guest.start(f"dd if=/dev/zero of=/dev/null bs={free + 40000}K count=3")
    driver.do("peek 0 2000 1")
    hog.check()
    assert driver.counters()["shrunk"] > 5000
    driver.do("peek 0 6000 1")
    # The network driver may find no buffer in an interrupt; it tries again later.
    rig.allow_allocation_reports()
    assert not rig.logged("oom-killer|allocation failure(?!.*GFP_ATOMIC)")


def test_both_ends_prove_the_key(rig):
    def refused(cause, **parameters):
        return rig.try_load(**parameters).status and rig.logged(cause)

    plain = rig.key_file(KEY, "plain")
    assert refused("it has no key", key_file=plain)
    rig.new_server("--key-file", rig.key_file(KEY + b"\n", "unix"))
    rig.key = KEY
    assert refused("it wants a key: give")
    assert refused("a different key", key_file=rig.key_file(KEY + b"!", "wrong"))
    assert refused("it closed the connection", protocol=1)
    assert refused("protocol 1 cannot prove", protocol=1, key_file=plain)
    assert refused("cannot read the file", key_file="/no/such/file")
    assert refused("at least 16 bytes", key_file=rig.key_file(b"", "empty"))
    assert refused("at most 4096 bytes", key_file=rig.key_file(b"x" * 5000, "long"))

    impostor = rig.new_proxy()
    impostor.tamper["down"] = (
        lambda data: data[:48] + bytes(32) if len(data) == 80 else data
    )
    assert refused("did not prove the key", server=impostor.address, key_file=plain)
    for path in plain, rig.key_file(KEY + b"\r\n", "windows"):
        rig.load(key_file=path)
        rig.stored_driver(4).do("check 0 4 1", "free")


@pytest.mark.parametrize("encrypt", [0, 1])
def test_encryption_hides_the_pages(rig, encrypt):
    proxy = through_proxy(rig, encrypt=encrypt)
    proxy.record()
    rig.memory_driver().do("alloc 9", "text 0 9", "evict 0 9", "write 3")
    for wire in proxy.seen.values():
        assert len(wire) > PAGE and (b"plain text" in wire) == (not encrypt)
    rig.stored_driver(300, window=64).do("fork 0 300 1", "check 0 300 1")


@pytest.mark.every_kernel
def test_locked_memory_never_crosses_the_wire(rig):
    proxy = through_proxy(rig)
    proxy.record()
    path, inside = rig.cgroup()
    driver = rig.memory_driver(f"{inside} {quote(NETMALLOC)} run --local 64K --")
    driver.do("alloc 200", "lock 0 100", "text 0 100", "fill 100 100 1")
    driver.do("evict 0 200", "child-evicts 0 200")
    rig.guest.attempt(f"echo 1G >{path}/memory.reclaim")
    assert len(proxy.seen["up"]) > 100 * PAGE and b"plain text" not in proxy.seen["up"]


@pytest.mark.every_kernel
def test_new_memory_never_shows_old_contents(rig):
    first = rig.stored_driver(200, window=64, prefix="exec setarch -R")
    second = rig.memory_driver("exec setarch -R").do("window 64", "alloc 200")
    assert first.ask("address") == second.ask("address")
    first.do("check 0 200 1")
    second.do("check 0 200 0", "fill 0 200 2", "free", "alloc 200", "check 0 200 0")
    first.do("check 0 200 1")


def stress(rig, request, seed, *options):
    seconds = request.config.getoption("stress_seconds")
    command = quote(PROGRAMS / "stress", seed, seconds, *options)
    if "starved" in options:
        # After a fork the kernel must copy the ordinary page that holds a thread's
        # rseq area, and kills the thread if that allocation is one that fails.
        command = f"GLIBC_TUNABLES=glibc.pthread.rseq=0 {command}"
    return rig.guest.start(command), seconds + 300


def until_stress_has_paged(rig, one_round, enough=lambda: True):
    """Each round must pass. A slow machine needs more of them to do the same work."""
    checked = 0
    for number in range(20):
        checked += int(re.search(r"(\d+) bytes checked", one_round(number))[1])
        paged = rig.counter("pages_out") > 100 and rig.counter("pages_in") > 20
        if checked > 100 * PAGE and paged and enough():
            return
    pytest.fail("twenty rounds of stress did too little")


@pytest.mark.every_kernel
@pytest.mark.guest(parallel=True)
@pytest.mark.parametrize("mode", ["plain", "pooled"])
def test_stress_with_cuts_and_stalls(rig, request, mode):
    proxy = through_proxy(rig, encrypt=None)
    proxy.cut_within = 3_000_000
    proxy.cut()

    def one_round(number):
        process, limit = stress(rig, request, 1 + 10 * number, mode)
        proxy.disturb(process, limit)
        print(
            process.check().strip(), f"{rig.counter('reconnects')} reconnects", sep=", "
        )
        proxy.cut_within = max(proxy.cut_within // 2, 500_000)
        return process.out

    def enough():
        return proxy.cuts and (mode == "plain" or rig.counter("pool_hits") > 500)

    until_stress_has_paged(rig, one_round, enough)
    proxy.cut_within = None


@pytest.mark.parametrize("parameters", [{"server": "local"}, {"encrypt": 0}], ids=str)
@pytest.mark.every_kernel
@pytest.mark.guest(parallel=True)
def test_stress_on_other_settings(rig, request, parameters):
    rig.load(**parameters)

    def one_round(number):
        process, limit = stress(rig, request, 2 + 10 * number, "pooled")
        return process.check(limit)

    until_stress_has_paged(rig, one_round)


@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.every_kernel
@pytest.mark.parametrize("mode", ["plain", "local", "pooled"])
def test_allocation_failures(rig, request, mode):
    rig.load(**({"server": "local"} if mode == "local" else {}))
    rig.inject_failures(percent=3)
    process, limit = stress(rig, request, 3, "starved", mode)
    rig.allow_log("no memory for a snapshot|VM_FAULT_OOM leaked")
    refused = re.search(r"(\d+) calls refused", process.check(limit))
    assert int(refused[1]) > 0
    assert bool(rig.counter("pool_hits")) == (mode == "pooled")


@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.every_kernel
def test_a_dying_thread_gives_up_when_it_gets_no_memory(rig):
    driver = rig.memory_driver().do("alloc 1")
    rig.inject_failures(percent=100)
    driver.tell("starve")
    assert driver.answer() == "ok"


@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.every_kernel
def test_allocation_failures_while_loading(rig):
    rig.load_defaults()  # The cipher's own modules are loaded while nothing fails.
    rig.unload()
    rig.inject_failures(percent=0)
    rig.allow_log(".")
    parameters = f"server={rig.server.address}"
    failed = rig.run(quote(PROGRAMS / "failing_load", rig.module, parameters, 16))
    assert int(failed) > 4
    assert not rig.logged(f"^(?!{VMALLOC_SPLIT}).*(BUG|WARNING|leak)")
    rig.load()
    rig.stored_driver(4).do("check 0 4 1")
