# SPDX-License-Identifier: MIT
"""The netmalloc command."""

import csv
import json
import re
import signal
import struct

import pytest

from harness import network
from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for
from rig import NETMALLOC, PROGRAMS

pytestmark = pytest.mark.guest(kmemleak=False)
AS_NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups "
WINDOW = "grep -A1 ^process /proc/netmalloc/processes | tail -1"
HOG = ["bash", "-c", "x=$(seq 150000); exit 0"]
LOCKED_DOWN = pytest.mark.guest(boot_options="lockdown=confidentiality")
SIGNED_ONLY = pytest.mark.guest(boot_options="module.sig_enforce=1")


def netmalloc(rig, *arguments, prefix="exec "):
    return rig.guest.attempt(prefix + quote(NETMALLOC, *arguments))


def window_of(rig, *options, prefix="exec "):
    job = netmalloc(rig, "run", *options, "--", "sh", "-c", WINDOW, prefix=prefix)
    return int(job.check().split()[1])


def test_sizes_as_people_type_them(rig):
    sizes = {"512M": 131072, "512m": 131072, "1.5G": 393216, "2GiB": 524288}
    for size, pages in (sizes | {"64 MB": 16384, "8192": 2}).items():
        assert window_of(rig, "--local", size) == pages
    assert window_of(rig, "--local", "64", "MB") == 16384
    for size in "", "M", "1,5G", "-1M", "5X", "1.2.3M", "9" * 30, "512":
        job = netmalloc(rig, "run", f"--local={size}", "true")
        assert job.status == 2 and f"'{size}' is" in job.err


def test_the_default_window(rig):
    available = rig.number("/proc/meminfo", "MemAvailable")
    assert window_of(rig) == pytest.approx(available / 8, rel=0.1)
    assert window_of(rig, prefix=rig.cgroup("64M")[1] + " ") == 8192


@pytest.mark.parametrize("options", [[], ["--stats"]], ids=["plain", "stats"])
def test_status_and_signals_pass_through(rig, options):
    assert netmalloc(rig, "run", *options, "sh", "-c", "exit 7").status == 7
    assert netmalloc(rig, "run", *options, "sh", "-c", "kill -HUP $$").status == -1
    assert netmalloc(rig, "run", *options, "no-such-program").status == 127
    script = "trap 'exit 9' TERM; echo ready; while :; do sleep 0.1; done"
    job = rig.guest.start(
        "exec " + quote(NETMALLOC, "run", *options, "sh", "-c", script)
    )
    job.expect(lambda: job.out)
    rig.run(f"kill -TERM {job.pid}")
    assert job.wait().status == 9


def test_stats_cover_the_children(rig):
    script = quote(*HOG) + "; true"
    job = netmalloc(rig, "run", "--stats", "--local", "64K", "sh", "-c", script)
    assert re.search(r"window 64K, at most 64K local; sent [\d.]+M", job.err)


def test_it_never_runs_on_local_memory_in_silence(rig):
    def refusal(*command, prefix="exec "):
        job = netmalloc(rig, "run", *command, prefix=prefix)
        assert job.status in (125, 126) and not job.out
        return job.err

    assert "statically linked" in refusal(PROGRAMS / "raw_calls")
    rig.run("printf '#!/bin/busybox sh\\necho ran' >/tmp/script; chmod +x /tmp/script")
    assert "busybox is statically linked" in refusal("/tmp/script")
    rig.run("install -m4755 -o nobody /bin/echo /tmp/setuid")
    assert "setuid" in refusal("/tmp/setuid", "ran")
    rig.unload()
    assert "the module is not loaded" in refusal("echo", "ran")
    preloaded = f"LD_PRELOAD={NETMALLOC.parent}/libnetmalloc-heap.so /bin/echo ran"
    assert "the module is not loaded" in rig.guest.attempt(preloaded).err


def test_load_doctor_and_unload(rig):
    module = "--module", rig.module
    rig.unload()
    rig.run(f"echo {network.HOST} store.test >/etc/hosts")
    server = f"store.test:{rig.server.port}"
    job = netmalloc(rig, "doctor", server)
    assert job.status == 1 and re.search(r"PROBLEM +module +not loaded", job.out)
    assert "accepts connections" in job.out and "Secure Boot" in job.out
    assert "connection refused" in netmalloc(rig, "load", *module, "store.test:1").err
    rig.allow_log("connection refused")
    assert "the port must be" in netmalloc(rig, "load", *module, "store.test:x").err
    assert "needs root" in netmalloc(rig, "load", prefix=AS_NOBODY).err

    netmalloc(rig, "load", *module, server, "local_pages=9").check()
    assert "a page went there and back" in netmalloc(rig, "doctor").check()
    rig.run("chmod 600 /dev/netmalloc")
    assert "chmod 666" in netmalloc(rig, "doctor", prefix=AS_NOBODY).out
    rig.main_server.process.send_signal(signal.SIGSTOP)
    job = netmalloc(rig, "doctor")
    rig.main_server.process.send_signal(signal.SIGCONT)
    assert re.search(r"PROBLEM +server .*no answer", job.out)

    driver = rig.memory_driver().do("alloc 1")
    assert driver.counters()["window"] == 9
    assert "in use" in netmalloc(rig, "unload").err
    driver.do("free")
    netmalloc(rig, "unload").check()
    assert "not loaded" in netmalloc(rig, "unload").err


def speed_of(rig):
    """Return the round trip in ms, and the rates of writing and reading in MB/s."""
    output = netmalloc(rig, "doctor", prefix=AS_NOBODY).check()
    pattern = r"round trip +(\S+) ms\n.*rate +writes (\S+) MB/s, reads (\S+) MB/s"
    round_trip, *rates = map(float, re.search(pattern, output, re.S).groups())
    for subject, is_slow in ("round trip", round_trip > 2), ("rate", min(rates) < 20):
        assert not is_slow or re.search(
            f"warning +{subject}.*\n +the link is slow", output
        )
    return round_trip, *rates


@pytest.mark.guest(counting=True)
def test_doctor_measures_the_link(rig):
    """The server is in the guest, so the link and both its ends have one clock."""
    server = rig.guest.start(quote("exec", ROOT / "server/server.py"))
    server.expect(lambda: "data path" in server.err)
    rig.load(server="127.0.0.1:12345", compress=1)
    assert "the link is slow" not in netmalloc(rig, "doctor").check()
    rig.run("tc qdisc add dev lo root netem delay 10ms rate 16mbit")
    rig.afterwards("tc qdisc del dev lo root")
    round_trip, writes, reads = speed_of(rig)
    assert 22 < round_trip < 30  # a page takes 2 ms of it
    assert 1.4 < writes <= 2 and 1.4 < reads <= 2
    rig.unload()


def test_doctor_leaves_room_in_a_small_store(rig):
    rig.new_server("--capacity", "1M")
    rig.load()
    assert all(speed_of(rig))
    # Up to 31 single pages, and batches of up to a quarter of the store.
    assert 16 < rig.counter("pages_out") <= 31 + 16 + 32 + 64
    rig.stored_driver(220)
    output = netmalloc(rig, "doctor").check()
    assert re.search(
        r"round trip .* ms\n(.*\n)?ok +rate +not measured.*nearly full", output
    )


@pytest.mark.parametrize(
    "cause",
    [
        pytest.param("is in lockdown", marks=[LOCKED_DOWN, pytest.mark.full]),
        pytest.param("signatures are enforced", marks=SIGNED_ONLY),
    ],
)
@pytest.mark.guest(loaded=False, needs="SECURITY_LOCKDOWN_LSM")
def test_a_kernel_that_wants_signatures_is_named(rig, cause):
    job = netmalloc(rig, "load", "--module", rig.module, "local")
    assert job.status == 1 and cause in job.err and "mokutil" in job.err
    assert re.search(rf"PROBLEM +Secure Boot .*{cause}", netmalloc(rig, "doctor").out)


@pytest.mark.guest(boot_options="nopku psi=0")
def test_a_lack_of_protection_keys_or_pressure_figures_is_named(rig):
    plugin = BUILD / "examples/plugins/leaky.so"
    job = rig.guest.attempt(quote(BUILD / "examples/plugin_host", plugin))
    assert job.status == 1 and "Operation not supported" in job.err

    rig.swap_on("64M")
    job = netmalloc(rig, "run", "--all", "--local", "auto", "echo", "ran")
    assert job.status == 125 and not job.out and "psi=1" in job.err


def test_stat(rig):
    odd = rig.guest.share / 'é"\\\n\udcff'
    odd.write_bytes((PROGRAMS / "memory_driver").read_bytes())
    odd.chmod(0o755)
    driver = rig.memory_driver(f"exec {quote(odd)} #")
    driver.do("alloc 64", "fill 0 64 1", "check 0 64 1", "evict 0 64")

    def as_json(*options, prefix=""):
        text = netmalloc(rig, "stat", "--json", *options, prefix=prefix).check()
        return json.loads(text.encode("latin-1"))

    machine, process = as_json(), as_json("--pid", driver.pid)
    assert (machine["state"], machine["stored"], machine["errors_full"]) == (
        "up",
        64,
        0,
    )
    assert (process["name"], process["stored"]) == ('é"\\\n\ufffd', 64)
    assert 0 < process["wait_p50_us"] <= process["wait_p99_us"]
    assert [each["pid"] for each in machine["by_process"]] == [driver.pid]
    assert as_json(prefix=AS_NOBODY)["by_process"] == []
    assert "not yours" in netmalloc(rig, "stat", "-p", driver.pid, prefix=AS_NOBODY).err

    table = netmalloc(rig, "stat").check()
    assert "0K local, 256K stored" in table and re.search(
        rf"\n +{driver.pid} +8K", table
    )
    lines = netmalloc(rig, "stat", "0.1", "3").check().splitlines()
    assert [line.split()[1] for line in lines] == ["stored", "256K", "256K", "256K"]


def test_tracepoints(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.run("cd /sys/kernel/tracing; echo >trace; echo 1 >events/netmalloc/enable")
    driver = rig.stored_driver(1)
    proxy.cut()
    address = driver.do("check 0 1 1").ask("address")
    wait_for(lambda: rig.counter("reconnects") == 5, "the channels")
    trace = rig.guest.read("/sys/kernel/tracing/trace")
    assert f"netmalloc_fault: address={address} wait_ns=0 flags=0x1" in trace
    assert f"netmalloc_evict: address={address} dirty=1" in trace
    assert f"netmalloc_fetch: address={address} pages=1 demand=1 error=0" in trace
    assert "netmalloc_reconnect: channel=0 server=0 error=0" in trace


@pytest.mark.guest(needs="PERF_EVENTS")
@pytest.mark.full
def test_tracepoints_from_perf(rig):
    record = "perf record -B -N --no-bpf-event -o /tmp/events -e 'netmalloc:*'"
    rig.run(f"{record} {quote(PROGRAMS / 'raw_calls')}")
    events = rig.run("perf script -i /tmp/events -F trace:event,trace")
    for name in "fault", "fetch", "evict":
        assert re.search(rf"netmalloc_{name}: address=0x[0-9a-f]+000 ", events)


def test_trace_and_plot(rig):
    path = rig.guest.share / "faults"

    def trace(*options):
        before = rig.counter("faults")
        job = netmalloc(rig, "trace", "-o", path, "--local", "64K", *options, *HOG)
        job.check()
        data = path.read_bytes()
        magic, version, size, window, dropped = struct.unpack_from("<8sIIQQ", data)
        assert (magic, version, size, window) == (b"NMTRACE\0", 1, 32, 65536)
        records = list(struct.iter_unpack("<QQQII", data[32:]))
        assert len(records) + dropped == rig.counter("faults") - before
        assert f"{len(records)} faults in {path}, {dropped} dropped" in job.err
        return records, dropped

    records, dropped = trace()
    assert not dropped and any(wait for _, _, wait, _, _ in records)
    run(NETMALLOC, "plot", path)
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")

    stall = "kill -STOP $PPID; " + quote(*HOG) + "; kill -CONT $PPID"
    assert trace("--buffer", "8K", "sh", "-c", stall)[1] > 0


def test_sweep(rig):
    name = rig.guest.share / "result"
    job = netmalloc(rig, "sweep", "--local", "10%,50%,64M", "-o", name, "--", *HOG)
    job.check()
    assert "[2/3] 50% local" in job.err
    rows = list(csv.DictReader(name.with_suffix(".csv").open()))
    assert [row["local_percent"] for row in rows[:2]] == ["10", "50"]
    assert int(rows[1]["local_bytes"]) == pytest.approx(
        5 * int(rows[0]["local_bytes"]), abs=9
    )
    assert int(rows[0]["pages_out"]) > 0 == int(rows[2]["pages_out"])
    assert name.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert netmalloc(rig, "sweep", "-o", name, "false").status == 1
    assert len(list(csv.DictReader(name.with_suffix(".csv").open()))) == 3
