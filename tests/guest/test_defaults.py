# SPDX-License-Identifier: MIT
"""With default settings no secret leaves, and no ordinary event kills a program."""

import re
import signal
import time

import pytest

from client import PAGE, Client
from harness import build
from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for
from rig import MADV_PAGEOUT, NETMALLOC

RUN, DOCTOR = quote(NETMALLOC, "run"), quote(NETMALLOC, "doctor")
ENCRYPT = "/sys/module/netmalloc/parameters/encrypt"
OUTAGE = "no answer for|is back|the store does not answer"
BOUNCE_PAGES = 576
AS_SUBREAPER = quote(
    "python3",
    "-Sc",
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(36, 1, 0, 0, 0);"
    " os.execv(sys.argv[1], sys.argv[1:])",
)


def through_proxy(rig, **parameters):
    proxy = rig.new_proxy()
    rig.load_defaults(server=proxy.address, **parameters)
    return proxy


def cut_off(proxy):
    proxy.refusing = True
    proxy.cut()


def doctor(rig):
    return rig.guest.attempt(DOCTOR).out


@pytest.mark.parametrize(
    "form",
    [pytest.param("", marks=pytest.mark.every_kernel), "@tcp:"],
    ids=["plain", "by name"],
)
def test_neither_the_wire_nor_the_servers_file_has_a_heap(rig, tmp_path, form):
    rig.new_server("--store", tmp_path / "pages", "--capacity", "4M")
    proxy = rig.new_proxy()
    rig.load_defaults(server=form + proxy.address)
    proxy.record()
    rig.swap_on("2M")
    far = rig.memory_driver().do("alloc 50", "text 0 50", "evict 0 50")
    swapped = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 50", "text 0 50")
    swapped.swap_out(0, 50)
    assert rig.held() >= 100
    for driver in far, swapped:
        driver.do("write 3")
    for data in *proxy.seen.values(), (tmp_path / "pages").read_bytes():
        assert len(data) > PAGE and b"plain text" not in data
    driver = rig.guest.read("/proc/netmalloc/cipher").strip()
    assert rig.logged(f"pages are encrypted by {re.escape(driver)}$")
    assert driver.startswith("generic-gcm-") or rig.kernel.name == "debug"


def test_the_other_stores_are_encrypted_only_on_request(rig):
    for server in "local", "@ramstore":
        rig.load_defaults(server=server)
        assert rig.guest.read(ENCRYPT) == "N\n"
    assert re.search("warning +encryption +off, so the backend", doctor(rig))
    rig.allow_log("backend is not registered")
    backend = build.example_backend(rig.kernel)
    (rig.guest.share / backend.name).write_bytes(backend.read_bytes())
    rig.load(server="@ramstore", encrypt=1)
    rig.run(quote("insmod", rig.guest.share / backend.name))
    rig.afterwards("rmmod ramstore")
    rig.stored_driver(1500, window=1024).do("check 0 1500 1", "free")
    assert rig.guest.read(ENCRYPT) == "Y\n"


@pytest.mark.guest(fresh=True, loaded=False, usual=True)
def test_a_cipher_that_is_missing_or_slow_is_named(rig):
    helper = "/proc/sys/kernel/modprobe"
    rig.run(f"echo /bin/false >{helper}")
    load = quote(NETMALLOC, "load", "--module", rig.module, rig.server.address)
    refused = rig.guest.attempt(load)
    assert refused.status == 1 and re.search("modprobe gcm.*encrypt=0", refused.err)
    rig.allow_log("cannot supply the cipher")
    rig.load_defaults(server="local")
    rig.load(encrypt=0)
    assert re.search("warning +encryption +off.*\n.*without encrypt=0", doctor(rig))

    rig.run(
        f"echo /sbin/modprobe >{helper}; mkdir -p /etc/modprobe.d;"
        " echo install aesni-intel /bin/false >/etc/modprobe.d/test.conf"
    )
    rig.load_defaults()
    assert re.search("warning +encryption +on.*\n.*slow.*aesni-intel", doctor(rig))
    rig.run("rm /etc/modprobe.d/test.conf")
    rig.load_defaults()
    assert re.search("ok +encryption +on", doctor(rig))


@pytest.mark.every_kernel(but="debug")
@pytest.mark.guest(needs="KPROBES")
def test_all_writers_share_a_fixed_number_of_bounce_pages(rig):
    proxy = through_proxy(rig)
    steps = "window 2048", "alloc 500", "mark 0 500 1"
    drivers = [rig.memory_driver().do(*steps) for _ in range(4)]
    calls = rig.trace("nm_cipher_run")
    cut_off(proxy)
    for driver in drivers:
        driver.tell("evict 0 500")

    def encrypted():
        return rig.guest.read(calls).count("call_nm_cipher_run")

    wait_for(lambda: rig.counter("store_pages") == 2000, "all the writes to begin")
    wait_for(lambda: encrypted() > BOUNCE_PAGES - 64, "the first to be encrypted")
    assert drivers[0].answer(0.5) is None and encrypted() <= BOUNCE_PAGES
    proxy.refusing = False
    assert [driver.answer() for driver in drivers] == ["ok"] * 4
    assert rig.held() == 2000 and not rig.counter("errors_other")
    for driver in drivers:
        driver.do("peek 0 500 1")


@pytest.mark.every_kernel
@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.parametrize(
    "kind,function",
    [("failslab", "nm_cipher_run"), ("fail_page_alloc", "nm_transfer_submit")],
)
def test_encryption_needs_no_free_memory(rig, kind, function):
    rig.load_defaults()
    driver = rig.stored_driver(1, window=64).do("alloc 40", "fill 0 40 1")
    rig.run("echo 0 >/sys/kernel/debug/fail_page_alloc/min-order")
    rig.fail_below(kind, function)
    driver.do("evict 0 40", "check 0 40 1")
    assert not rig.counter("errors_other")


def test_load_refuses_a_name_that_the_module_lacks(rig):
    rig.unload()
    load = quote(NETMALLOC, "load", "--module", rig.module, rig.server.address)
    for word in "encrypted=1", "Encrypt=1", "keyfile=x", "crypt=1", "=1":
        job = rig.guest.attempt(f"{load} {word}")
        assert job.status == 2 and f"no parameter '{word.split('=')[0]}'" in job.err
    assert rig.guest.attempt("test -e /proc/netmalloc").status
    rig.run(f"{load} local-pages=9")
    names = rig.run("ls /sys/module/netmalloc/parameters").split()
    assert re.search("give one of: (.*)", job.err)[1].split() == sorted(names)


@pytest.mark.parametrize("parameter", ["key_file", "topic_key_file"])
def test_a_key_that_everybody_can_read_is_refused(rig, parameter):
    path = rig.key_file(b"a key that everybody has seen")
    rig.unload()
    load = quote(NETMALLOC, "load", "--module", rig.module, rig.server.address)
    for mode in 0o644, 0o602:
        path.chmod(mode)
        job = rig.guest.attempt(f"{load} {parameter}={path}")
        assert job.status == 1 and re.search(f"{path}: .*chmod 600", job.err)
    rig.allow_log("every user can read")


LOCKED_SECRET = """
#define _GNU_SOURCE
#include <netmalloc.h>
#include <string.h>
#include <sys/mman.h>
int main(void)
{
    char *secret = netmalloc(4096), *other = netmalloc(1 << 16);
    if (mlock(secret, 4096))
        return 1;
    strcpy(secret, "locked secret");
    strcpy(other, "ordinary data");
    secret = netrealloc(secret, 1 << 16);
    memset(other + 4096, 1, 15 * 4096);
    netmalloc_advise(secret, 1 << 16, NETMALLOC_EVICT);
    return netmalloc_advise(other, 1 << 16, NETMALLOC_EVICT);
}
"""


@pytest.mark.parametrize(
    "libraries",
    ["-lnetmalloc", "-static -lnetmalloc", "-lnetmalloc -lnetmalloc-heap"],
)
def test_a_locked_page_stays_however_the_library_is_linked(rig, libraries):
    """Only without encryption can the wire show which page has left."""
    source, program = rig.guest.share / "secret.c", rig.guest.share / "secret"
    source.write_text(LOCKED_SECRET)
    places = f"-I{ROOT}/include", f"-L{BUILD}", f"-Wl,-rpath,{BUILD},--no-as-needed"
    run("cc", *places, source, *libraries.split(), "-o", program)
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    proxy.record()
    rig.run(quote(program))
    assert b"ordinary data" in proxy.seen["up"]
    assert b"locked secret" not in proxy.seen["up"]


@pytest.mark.guest(fresh=True)
def test_an_outage_of_45_seconds_kills_nobody_and_holds_up_no_other(rig):
    proxy = through_proxy(rig)
    rig.allow_log(OUTAGE)
    rig.swap_on("64M")
    reader = rig.stored_driver(20, prefix=f"exec {RUN} --quiet --")
    job = rig.memory_driver(f"exec {RUN} --all --local 4M --")
    job.do("map 2500", "mark 0 2500 1")
    grower = rig.memory_driver(f"exec {RUN} --all --local 4M --").do("map 2500")
    writer = rig.memory_driver(rig.cgroup("8M")[1]).do("window 1024", "alloc 4000")
    dumping = "mkdir /dev/shm/cores; cd /dev/shm/cores; ulimit -c unlimited; exec"
    crasher = rig.stored_driver(20, prefix=dumping).do("check 19 1 1")
    swapper = rig.memory_driver(rig.cgroup()[1]).do("pin", "map 1000", "mark 0 1000 1")

    began = time.monotonic()
    cut_off(proxy)
    reader.tell("check 0 20 1")
    job.tell("peek 0 2500 1")
    grower.tell("mark 0 2500 1")
    writer.tell("mark 0 4000 1")
    swapper.tell(f"advise 0 1000 {MADV_PAGEOUT}")
    crasher.process.signal(signal.SIGABRT)
    assert crasher.process.wait(60).status == -signal.SIGABRT
    assert rig.run("ls /dev/shm/cores") and rig.logged("core file .* has zeros")
    assert swapper.answer(60) == "ok"
    wait_for(lambda: not rig.number("/proc/meminfo", "Writeback"), "swap to give up")
    assert reader.answer(max(began + 45 - time.monotonic(), 0)) is None
    assert job.answer(0) is None and writer.answer(0) is None
    assert len(rig.logged("no answer for 30 s")) == 1

    proxy.refusing = False
    for driver in reader, job, grower, writer:
        assert driver.answer() == "ok"
    for driver in reader, job, grower:
        (line,) = driver.process.err.splitlines()
        assert re.search(f"waits for the server {proxy.address}.*Ctrl-C", line)
    assert f"process {reader.pid} " in reader.process.err
    writer.do("peek 0 4000 1")
    swapper.do("peek 0 1000 1")
    assert not rig.counter("failed_faults") and not rig.logged("oom-kill")


# Its handler of SIGINT only sets a flag, as Python's does.
WAITER = """
    trap 'echo handled' INT
    text=$(seq 100000)
    echo ready; read go
    case $text in *x*) ;; esac
"""


def test_ctrl_c_ends_the_wait(rig):
    proxy = through_proxy(rig)
    rig.allow_log(OUTAGE + "|bus error.*Ctrl-C")
    rig.swap_on("64M")
    plain = rig.stored_driver(4)
    lines = "check 0 4 1", "write 0", "evict 4 1"
    handlers = [rig.stored_driver(5).do("handle-sigint", "fill 4 1 2") for _ in lines]
    shell = rig.guest.start(f"exec {RUN} --local 64K -- {quote('bash', '-c', WAITER)}")
    shell.expect(lambda: shell.out)
    job = rig.memory_driver(f"exec {RUN} --all --local 4M --")
    job.do("handle-sigint", "map 2500", "mark 0 2500 1")
    ignorer = rig.stored_driver(4, prefix="trap '' INT; exec")

    cut_off(proxy)
    for driver, line in zip(handlers, lines):
        driver.tell(line)
    for driver in plain, ignorer:
        driver.tell("check 0 4 1")
    job.tell("peek 0 2500 1")
    shell.write("go\n")
    for process in shell, job.process:
        process.expect(lambda: "waits for the server" in process.err, 60)
    for driver in plain, *handlers, job, ignorer:
        driver.process.signal(signal.SIGINT)
    shell.signal(signal.SIGINT)

    assert plain.process.wait(30).status == -signal.SIGINT
    assert [each.answer(30) for each in handlers] == ["SIGBUS", "EFAULT", "EINTR"]
    for process in shell, job.process:
        assert process.wait(60).status < 0 and "Ctrl-C has ended" in process.err
    assert ignorer.answer(0) is None
    proxy.refusing = False
    assert ignorer.answer() == "ok"
    handlers[0].do("check 0 4 1")


def test_the_module_unloads_during_an_outage(rig):
    proxy = through_proxy(rig)
    steps = "window 2048", "alloc 500", "mark 0 500 1"
    drivers = [rig.memory_driver().do(*steps) for _ in range(2)]
    cut_off(proxy)
    for driver in drivers:
        driver.tell("evict 0 500")
    wait_for(lambda: rig.counter("store_pages") == 1000, "the writes to begin")
    rig.end_processes()
    rig.unload()
    assert "netmalloc" not in rig.guest.read("/proc/modules")


@pytest.mark.guest(fresh=True)
def test_a_machine_that_sleeps_keeps_its_pages_until_room_is_needed(rig):
    server = rig.new_server("--grace", "1", "--idle", "1", "--capacity", "1M")
    rig.load_defaults()
    driver = rig.stored_driver(100, window=8)
    with rig.guest.suspended():
        wait_for(lambda: "100 pages of a departed" in server.log(), "the grace period")
        assert rig.held() == 0 and Client(server).fill(1, 156) == 156
    driver.do("check 0 100 1")
    assert "freed 100" not in server.log()

    with rig.guest.suspended():
        wait_for(lambda: server.log().count("100 pages of a") == 2, "the grace period")
        wait_for(lambda: rig.held() == 0, "the other client's grace period")
        assert Client(server).fill(1, 256) == 256
        wait_for(lambda: "freed 100 pages" in server.log(), "the log")
    assert driver.ask("check 0 1 1") == "SIGBUS" and rig.logged("bus error")
    assert rig.logged("we were away for too long")
    driver.do("check 99 1 1")


@pytest.mark.parametrize("way", ["heap", "child", "subreaper", "swap"])
def test_run_and_doctor_say_that_pages_are_lost(rig, way):
    old = rig.new_server()
    rig.load_defaults()
    rig.allow_log("bus error|no longer has|cannot be read|Read-error")
    assert "lost" not in doctor(rig)
    if way == "swap":
        rig.swap_on("64M")
        driver = rig.memory_driver(f"exec {RUN} --all --local 4M --")
        driver.do("map 2500", "mark 0 2500 1")
    else:
        prefix = {
            "heap": f"exec {RUN} --",
            "child": f"exec {RUN} -- sh -c '\"$0\"; exit $?'",
            "subreaper": f"exec {AS_SUBREAPER} {RUN} --",
        }
        driver = rig.stored_driver(20, prefix=prefix[way])
    bystander = rig.guest.start(f"exec {RUN} -- sh -c 'echo ready; read line'")
    bystander.expect(lambda: bystander.out)
    old.stop()
    rig.new_server(port=old.port)
    wait_for(lambda: rig.counter("pages_lost"), "the module to notice")
    assert re.search(r"PROBLEM +pages +the store has lost up to \d+ pages", doctor(rig))

    # Under swap, its stack may be lost too, and then its handler cannot run.
    assert re.match("SIGBUS|exit -(7|11)", driver.ask("peek 0 20 1"))
    cause = "(SIGBUS): the store no longer has the page"
    if way != "swap":  # The cause comes before the signal.
        assert driver.process.until(lambda: cause in driver.process.err, 0.2)
    for process in driver.process, bystander:
        process.write("")
        process.wait()
    assert driver.process.err.count(cause) == 1
    assert "SIGBUS" not in bystander.err
    assert re.search(r"PROBLEM +pages .* accesses have failed", doctor(rig))


def test_the_program_of_a_subreaper_has_no_child_to_wait_for(rig):
    waits = quote("perl", "-e", "print wait")
    assert rig.run(f"exec {AS_SUBREAPER} {RUN} -- {waits}") == "-1"
