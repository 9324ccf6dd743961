# SPDX-License-Identifier: MIT
"""What is charged to whom, and who may see it."""

import re

import pytest

from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for
from rig import LONG_TIMEOUT

AS_USER = "exec setpriv --reuid {0} --regid {0} --clear-groups"


@pytest.mark.every_kernel(but="debug")
def test_pages_and_bookkeeping_are_charged_to_the_cgroup(rig):
    path, inside = rig.cgroup()
    driver = rig.memory_driver(inside).do("window 4096", "alloc 2048")

    def growth(*steps):
        before = int(rig.guest.read(f"{path}/memory.current"))
        driver.do(*steps)
        return int(rig.guest.read(f"{path}/memory.current")) - before

    assert growth("fill 0 2048 1") > 7 << 20
    assert growth("evict 0 2048") < -7 << 20
    assert growth("regions 50000") > 2 << 20


@pytest.mark.full
def test_a_million_regions(rig):
    count = 50_000 if rig.slow else 1_000_000
    driver = rig.memory_driver().do(
        f"regions {count}", "alloc 3", "fill 0 3 1", "check 0 3 1"
    )
    assert driver.counters()["regions"] == count + 1


@pytest.mark.guest(counting=True)
def test_a_demand_fault_sends_one_packet(rig):
    """A guest that is too slow sends its delayed acknowledgements as well."""

    def packets_sent():
        names, values = re.findall(
            r"^Tcp: (.*)", rig.guest.read("/proc/net/snmp"), re.M
        )
        return int(dict(zip(names.split(), values.split()))["OutSegs"])

    driver = rig.stored_driver(500)
    before = packets_sent()
    driver.do("check 0 500 1")
    assert 500 <= packets_sent() - before < 650


@pytest.mark.every_kernel
def test_proc_shows_a_process_to_those_who_may_see_it(rig):
    driver = rig.stored_driver(3, prefix=AS_USER.format(1001))
    start = int(driver.ask("address"), 16)

    def seen_by(user, name):
        return rig.run(f"{AS_USER.format(user)} cat /proc/netmalloc/{name}")

    for user in 0, 1001:
        maps = seen_by(user, "maps")
        assert f"process {driver.pid} memory_driver\narea " in maps
        assert f"region {start:x}-{start + 3 * 4096:x} live\n" in maps
        assert "\nstored 3\n" in seen_by(user, "processes")
    assert seen_by(1002, "maps") == seen_by(1002, "processes") == ""
    assert "\nstored 3\n" in seen_by(1002, "counters")


@pytest.mark.every_kernel(but="debug")
def test_proc_hides_a_process_that_may_not_be_traced(rig):
    rig.run(
        f"install -m711 {quote(BUILD / 'tests/programs/memory_driver')} /tmp/unreadable"
    )
    rig.memory_driver(AS_USER.format(1001) + " env /tmp/unreadable #").do("alloc 1")
    assert "unreadable" in rig.guest.read("/proc/netmalloc/maps")
    assert rig.run(f"{AS_USER.format(1001)} cat /proc/netmalloc/maps") == ""


def test_a_process_name_cannot_forge_a_line(rig):
    driver = rig.memory_driver().do("alloc 1")
    odd = rig.guest.share / 'a\nstored 9\\"'
    odd.write_bytes((BUILD / "tests/programs/memory_driver").read_bytes())
    odd.chmod(0o755)
    driver = rig.memory_driver(f"exec {quote(odd)} #").do("alloc 1")
    text = rig.guest.read("/proc/netmalloc/processes")
    assert f'process {driver.pid} a\\x0astored 9\\x5c"\n' in text


@pytest.mark.every_kernel(but="debug")
def test_debug_output_is_dynamic(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.run("echo module netmalloc +p >/sys/kernel/debug/dynamic_debug/control")
    proxy.cut()
    assert wait_for(lambda: rig.logged("channel 0: the connection"), "a debug line")


@pytest.mark.every_kernel
def test_threads_wait_side_by_side(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    driver = rig.stored_driver(200)
    proxy.flowing.clear()
    before = rig.counter("bytes_sent")
    driver.tell("threads 0 8 1")
    request = 24 + 8
    wait_for(lambda: rig.counter("bytes_sent") >= before + 8 * request, "eight reads")
    proxy.flowing.set()
    assert driver.answer() == "ok"


@pytest.mark.parametrize(
    "pages", [1 << 14, pytest.param(1 << 18, marks=pytest.mark.full)]
)
def test_a_fork_moves_no_pages(rig, pages):
    pages //= 16 if rig.slow else 1
    driver = rig.memory_driver().do(
        "window 8192", f"alloc {pages}", f"mark 0 {pages} 1"
    )
    driver.do(f"evict 0 {pages}", f"fork {pages - 500} 500 1")
    assert rig.held() == pages


def test_gdb_reads_and_writes_stored_pages(rig):
    driver = rig.memory_driver().do("alloc 4", "text 0 4", "evict 0 4")
    start = int(driver.ask("address"), 16)
    steps = f"-ex 'set print repeats 0' -ex 'x/s {start + 8192}'"
    steps += f" -ex 'set {{long}}{start} = 0'"
    output = rig.run(f"gdb -nx -batch -readnever -p {driver.pid} {steps}")
    assert re.search(r'"plain text of page +2"', output)
    driver.do("evict 0 4", "peek 0 1 0")


def test_the_shared_library_from_cxx_and_ctypes(rig):
    program = rig.guest.share / "cxx"
    source = program.with_suffix(".cc")
    source.write_text(
        "#include <netmalloc.h>\nint main() { void *p = netmalloc(9);"
        " return !p || netmalloc_advise(p, 9, NETMALLOC_EVICT) || netfree(p); }\n"
    )
    link = f"-L{BUILD}", f"-Wl,-rpath,{BUILD}", "-lnetmalloc"
    run("g++", "-Wall", "-Werror", f"-I{ROOT}/include", source, *link, "-o", program)
    rig.run(quote(program))
    assert "netmalloc@NETMALLOC_0.1" in run("nm", "-D", program)

    script = f"""
import ctypes
library = ctypes.CDLL({str(BUILD / "libnetmalloc.so")!r})
library.netmalloc.restype = ctypes.c_void_p
memory = library.netmalloc(ctypes.c_size_t(40000))
ctypes.memmove(memory, b"far!" * 9999 + b"away", 40000)
print(ctypes.string_at(memory, 4) + ctypes.string_at(memory + 39996, 4))
"""
    assert rig.run(quote("python3", "-c", script)) == "b'far!away'\n"


@pytest.mark.every_kernel(but="debug")
@pytest.mark.parametrize("ending", ["exit", "new advice"])
def test_thousands_of_ranges_of_advice_go_at_once(rig, ending):
    """Linux 7.3 oopsed as it freed the tree that holds them, at such sizes."""
    for ranges in 3199, 3932, 4665:
        driver = rig.memory_driver().do("alloc 10000", f"perforate 0 {ranges}")
        if ending == "new advice":
            driver.do(f"perforate 0 {ranges}", "free")
        driver.process.write("")
        driver.process.check()
    rig.unload()  # it waits for what RCU has yet to free
