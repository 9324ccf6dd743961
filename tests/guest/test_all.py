# SPDX-License-Identifier: MIT
"""netmalloc run --all, as root and without systemd."""

import re
import signal

import pytest

from harness import runtimes
from harness.guest import quote
from harness.shell import wait_for
from rig import NETMALLOC, PROGRAMS

RUN = quote(NETMALLOC, "run")
ALL = f"{RUN} --all"
TOP = "/sys/fs/cgroup"
MIB = 1 << 20


@pytest.fixture
def swapping(rig):
    rig.swap_on("1G")
    yield rig
    for job in rig.guest.running():
        job.signal(signal.SIGKILL)
        job.wait()
    wait_for(lambda: not jobs(rig), "the jobs' cgroups to go")


def jobs(rig):
    return rig.run(f"find {TOP} -name 'netmalloc-*' 2>/dev/null; true").split()


def provide_terminals(rig):
    rig.run("mkdir -p /dev/pts; mount -t devpts devpts /dev/pts")
    rig.afterwards("umount -l /dev/pts")


def cgroup_of(rig, pid):
    return TOP + rig.guest.read(f"/proc/{pid}/cgroup").strip().removeprefix("0::")


def start_job(rig, options, prefix="exec"):
    """Return a driver, and the cgroup of its process."""
    driver = rig.memory_driver(f"{prefix} {ALL} {options} --").do("map 3000")
    return driver, cgroup_of(
        rig, int(rig.run(f"pgrep -g {driver.pid} -x memory_driver"))
    )


def measured(rig, budget, command):
    """Return its output, and the mebibytes that were local, sent and fetched."""
    job = rig.guest.attempt(f"{ALL} --stats --local {budget}M -- {command}", 600)
    job.check()
    sizes = re.findall(r"(?:most|sent|fetched) ([\d.]+)([KM])", job.err)
    return job.out, *(float(n) / (1024 if unit == "K" else 1) for n, unit in sizes)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("C", marks=pytest.mark.every_kernel(but="debug")),
        "Go",
        *(pytest.param(name, marks=pytest.mark.full) for name in ("Java", "Node.js")),
    ],
)
@pytest.mark.guest(kmemleak=False)
def test_programs_that_do_not_use_malloc(swapping, name):
    size, budget = (16, 6) if name == "C" else (24, 16)
    # Read its code in first, or the job spends most of its time rereading it.
    swapping.run(f"{runtimes.COMMANDS[name]} 1")
    command = f"{runtimes.COMMANDS[name]} {size}"
    output, local, sent, fetched = measured(swapping, budget, command)
    assert output == runtimes.answer(size)
    assert 0.75 * budget < local <= budget + 1
    assert sent > size - budget and fetched > size - budget


@pytest.mark.parametrize("case", ["sandbox", "plugin", "stack"])
@pytest.mark.guest(kmemleak=False)
def test_what_a_preloaded_allocator_cannot_serve(swapping, case):
    _, _, sent, fetched = measured(
        swapping, 8, quote(PROGRAMS / "beyond_preload", case)
    )
    assert 16 < sent < 60 and 16 < fetched < 60


@pytest.mark.guest(kmemleak=False)
def test_children_and_tmpfs_share_the_budget(swapping):
    table = f"{runtimes.COMMANDS['C']} 12"
    script = f"head -c 12M /dev/urandom >/dev/shm/f; {table} & {table}; wait"
    script += '; rm /dev/shm/f; echo "[$LD_PRELOAD]"'
    output, local, sent, _ = measured(swapping, 16, quote("sh", "-c", script))
    assert output == 2 * runtimes.answer(12) + "[]\n" and local <= 17 and sent > 12


@pytest.mark.every_kernel(but="debug")
def test_stats_count_only_the_job(swapping):
    neighbour = swapping.memory_driver(f"exec {ALL} --local 4M --").do("map 2000")
    quiet = swapping.guest.start(f"{ALL} --stats --local 64M -- head -n1")
    wait_for(lambda: len(jobs(swapping)) == 2, "both jobs")
    neighbour.do("fill 0 2000 1", "check 0 2000 1")
    quiet.write("\n")
    assert "sent 0K, fetched 0K" in quiet.wait().err


def test_status_signals_and_the_terminal(swapping):
    def status(command):
        return swapping.guest.attempt(f"exec {ALL} -- {command}").status

    assert status("sh -c 'exit 7'") == 7 and not jobs(swapping)
    assert status("sh -c 'kill -USR1 $$'") == -signal.SIGUSR1
    assert status("no-such-program") == 127 and status("/etc/passwd") == 126

    script = "trap 'exit 9' TERM; echo ready; while :; do sleep 0.1; done"
    job = swapping.guest.start(f"exec {ALL} -- sh -c {quote(script)}")
    job.expect(lambda: job.out)
    swapping.run(f"kill {job.pid}")
    assert job.wait().status == 9

    provide_terminals(swapping)
    script = "trap 'exit 5' INT; read line; echo got $line; while :; do sleep 0.1; done"
    inner = f"exec {ALL} -- sh -c {quote(script)}"
    job = swapping.guest.start(quote("script", "-qec", inner, "/dev/null"))
    job.write("text\n")
    job.expect(lambda: "got text" in job.out)
    job.write("\x03")
    assert job.wait().status == 5


@pytest.mark.parametrize("options", ["--all", "--stats"])
def test_signals_that_the_kernel_sends_to_netmalloc_alone(swapping, options):
    """The first is the hang-up of a terminal whose session netmalloc leads."""
    code = """if True:
        import os, pty, signal, sys
        for sign in "hang-up", "alarm", "interrupt":
            pid, terminal = pty.fork()
            if not pid:
                signal.alarm(3 * (sign == "alarm"))
                # timeout makes a process group of its own.
                own_group = ["timeout", "100"] * (sign == "interrupt")
                script = "sh", "-c", "echo ready; exec sleep 100"
                os.execv(sys.argv[1], [*sys.argv[1:], *own_group, *script])
            if sign != "alarm":
                os.read(terminal, 100)
                os.close(terminal) if sign == "hang-up" else os.write(terminal, b"\\3")
            print(-os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    """
    provide_terminals(swapping)
    ends = swapping.run(f"python3 -Sc {quote(code)} {RUN} {options} --", 90).split()
    assert [*map(int, ends)] == [signal.SIGHUP, signal.SIGALRM, signal.SIGINT]


def test_runtimes_find_no_budget_and_oomd_finds_the_job(swapping):
    """The JDK reads memory.max all the way up, and Node.js both limits of its own."""
    rig = swapping
    driver, leaf = start_job(rig, "--local 4M")
    driver.do("fill 0 3000 1")
    files = "memory.max", "memory.high", "../memory.max"
    assert {rig.guest.read(f"{leaf}/{name}") for name in files} == {"max\n"}
    assert leaf.count("/") == TOP.count("/") + 2 and not driver.process.err
    assert 3 * MIB < int(rig.guest.read(f"{leaf}/memory.current")) < 5 * MIB

    # systemd-oomd takes leaves that have this file, and ranks them by pgscan.
    assert rig.guest.read(f"{leaf}/memory.oom.group") == "0\n"
    assert int(rig.run(f"sed -n 's/^pgscan //p' {leaf}/memory.stat")) > 1000


def test_what_cannot_be_swapped_is_held_to_the_budget(swapping):
    swapping.allow_allocation_reports()
    swapping.allow_log("Killed process .*memory_driver")
    driver, _ = start_job(swapping, "--local 4M")
    assert "what it cannot swap does not fit" in driver.ask("lock 0 3000")


def test_writes_that_a_full_store_refuses_do_not_put_off_the_kill(rig):
    """A busy job always has such writes. A false memory.stat makes that certain."""
    rig.new_server("--capacity", "4M")
    rig.load()
    rig.swap_on()
    rig.stored_driver(900, window=256)
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    driver, leaf = start_job(rig, "--local 4M", "exec unshare --mount")
    rig.run("echo file_writeback 4096 >/tmp/stat")
    rig.run(f"nsenter -m -t {driver.pid} mount --bind /tmp/stat {leaf}/../memory.stat")
    assert "store is full" in driver.do("lock 0 750").ask("mark 750 2250 1")


@pytest.mark.every_kernel(but="debug")
def test_the_cgroup_goes_with_the_last_process(swapping):
    pid = swapping.run(f"{ALL} -- sh -c 'sleep 300 >/dev/null 2>&1 & echo $!'")
    assert len(jobs(swapping)) == 1
    swapping.run(f"kill {pid}")
    wait_for(lambda: not jobs(swapping), "the cgroup of a straggler")

    driver = swapping.memory_driver(f"exec {ALL} --").do("map 1")
    swapping.run(f"kill -9 {driver.pid}")
    wait_for(lambda: not jobs(swapping), "the cgroup of a killed job")


def test_the_job_stays_below_its_caller(swapping):
    rig = swapping
    path, inside = rig.cgroup("24M")
    rig.run(f"echo 20M >{path}/memory.high")
    sibling = rig.memory_driver(inside).do("map 1")
    script = f"{ALL} --local 100M -- cat /proc/self/cgroup; {ALL} --local 8M -- true"
    job = rig.guest.attempt(f"{inside} sh -c {quote(script)}")
    assert re.fullmatch(rf"0::{path[len(TOP):]}/netmalloc-\w+/job\n", job.check())
    assert job.err.count("budget is 24.0M") == 1
    assert cgroup_of(rig, sibling.pid) == path

    # The caller's cgroup is as it was once its last job has gone, however it went.
    first, _ = start_job(rig, "--local auto", inside)
    second, _ = start_job(rig, "", inside.replace(path, f"{path}/netmalloc.callers"))
    assert len(jobs(rig)) == 2
    first.process.signal(signal.SIGKILL)
    wait_for(lambda: len(jobs(rig)) == 1, "the first job to go")
    second.do("fill 0 10 1").process.signal(signal.SIGKILL)
    wait_for(lambda: not rig.run(f"find {path}/* -type d; true"), "the cgroups to go")
    assert cgroup_of(rig, sibling.pid) == path
    assert rig.guest.read(f"{path}/memory.high") == f"{20 * MIB}\n"
    assert not rig.guest.read(f"{path}/cgroup.subtree_control").strip()
    sibling.process.signal(signal.SIGKILL)
    wait_for(lambda: not rig.guest.read(f"{path}/cgroup.procs"), "the monitors to end")

    inner = f"{ALL} --local 4M -- {runtimes.COMMANDS['C']} 8"
    assert 4 < measured(rig, 64, inner)[2] < 40


def test_refusals_name_the_command_that_helps(rig):
    def refusal(prefix="", options=""):
        job = rig.guest.attempt(f"{prefix} {ALL} {options} -- echo ran")
        assert job.status in (2, 125) and not job.out
        return job.err

    assert "sudo netmalloc swap on" in refusal()
    assert "netmalloc swap on" in rig.run(quote(NETMALLOC, "doctor"))
    rig.swap_on("64M")
    assert "at least 4M" in refusal(options="--local 1M")
    nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups"
    assert re.search("not delegated.*use sudo", refusal(nobody))
    hide = f"unshare -m sh -c 'mount -t tmpfs v1 {TOP}; exec \"$@\"' sh"
    assert re.search("cgroup v1.*unified_cgroup_hierarchy", refusal(hide))
    path, inside = rig.cgroup()
    rig.run(f"echo 0 >{path}/memory.swap.max")
    assert f"sudo tee {path}/memory.swap.max" in refusal(inside)
    rig.run("echo 0 >/proc/sys/vm/swappiness")
    rig.afterwards("echo 60 >/proc/sys/vm/swappiness")
    assert "sysctl vm.swappiness" in refusal()
    assert "swappiness" in rig.guest.attempt(quote(NETMALLOC, "doctor")).out
    assert not jobs(rig)


@pytest.mark.every_kernel
@pytest.mark.guest(needs="ZSWAP")
def test_a_job_compresses_with_zswap_if_that_is_on(swapping):
    rig, enabled = swapping, "/sys/module/zswap/parameters/enabled"

    def run(*options):
        """Return its summary, and the bytes that it sent."""
        before = rig.counter("pages_out")
        driver = rig.memory_driver(f"exec {ALL} --local 16M --stats {quote(*options)}")
        driver.do("map 5000", "text 0 5000").process.write("")
        driver.process.check()
        return driver.process.err, (rig.counter("pages_out") - before) * 4096

    summary, sent = run()
    assert "zswap is off" in summary and sent > 3 * MIB
    assert enabled in rig.run(quote(NETMALLOC, "doctor"))
    assert rig.guest.read(enabled) == "N\n"
    rig.run(f"echo Y >{enabled}")
    rig.afterwards(f"echo N >{enabled}")
    summary, sent = run()
    assert 800 < int(re.search(r"zswap took (\d+)", summary)[1]) < 5000 and sent < MIB
    summary, sent = run("--no-compress")
    assert "zswap" not in summary and sent > 3 * MIB


@pytest.mark.guest(needs="ZSWAP")
def test_zswap_may_take_three_quarters_of_the_budget(swapping):
    script = "cat /sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)/../memory.zswap.max"
    limit = swapping.run(f"{ALL} --local 16M -- {quote('sh', '-c', script)}")
    assert int(limit) == 12 * MIB


@pytest.mark.every_kernel
@pytest.mark.guest(needs="ZSWAP")
def test_what_zswap_cannot_hold_goes_to_the_store_and_no_other_device(swapping):
    rig = swapping
    rig.run("echo Y >/sys/module/zswap/parameters/enabled")
    rig.afterwards("echo N >/sys/module/zswap/parameters/enabled")
    rig.run("mkswap /dev/vda; swapon -p 100 /dev/vda")
    rig.afterwards("swapoff /dev/vda")
    _, _, sent, _ = measured(rig, 8, f"{runtimes.COMMANDS['C']} 32")
    assert sent > 8 and re.search(r"vda\s+\w+\s+\d+\s+0\s", rig.run("cat /proc/swaps"))
    doctor = rig.run(quote(NETMALLOC, "doctor"))
    assert "other devices come after it" in doctor and "compress with it" in doctor

    rig.run("swapoff /dev/vda; swapon -p 32767 /dev/vda")
    assert "sudo swapoff /dev/vda" in rig.guest.attempt(f"{ALL} -- true").err
    stat = rig.run(quote(NETMALLOC, "stat"))
    assert re.search("swap .* of 1.0G stored.*zswap.*another device", stat)


@pytest.mark.every_kernel
@pytest.mark.guest(needs="TRANSPARENT_HUGEPAGE")
def test_a_small_budget_gets_no_huge_pages(swapping):
    for budget, enabled in (63, "0"), (64, "1"):
        command = f"{ALL} --local {budget}M -- grep THP_enabled /proc/self/status"
        assert swapping.run(command).split() == ["THP_enabled:", enabled]


@pytest.mark.every_kernel(but="debug")
def test_a_slow_link_kills_no_job(rig):
    rig.load_defaults()
    rig.swap_on("1G")
    rig.netem("delay 50ms")
    driver = rig.memory_driver(f"exec {ALL} --local 4M --")
    driver.do("map 6000", "fill 0 6000 1", "check 0 2000 1")
    driver.process.write("")
    driver.process.check()


@pytest.mark.guest(kmemleak=False)
def test_sweep_keeps_its_table_if_it_cannot_plot(swapping):
    name = swapping.guest.share / "all"
    swapping.run("mkdir /tmp/lacking; echo raise ImportError >/tmp/lacking/numpy.py")
    command = quote(NETMALLOC, "sweep", "--all", "--local", "25%,200%", "-o", name)
    command = f"PYTHONPATH=/tmp/lacking {command} -- {runtimes.COMMANDS['C']} 16"
    job = swapping.guest.attempt(command, 600)
    assert job.status == 1 and "install python3-matplotlib" in job.err
    header, *rows = (r.split(",") for r in name.with_suffix(".csv").read_text().split())
    tight, roomy = (dict(zip(header, map(float, row))) for row in rows)
    assert 4 * MIB <= tight["local_bytes"] < 6 * MIB
    assert tight["pages_out"] > 3000 and tight["waits"] and not roomy["pages_out"]


@pytest.mark.guest(needs="PROC_CHILDREN")
@pytest.mark.guest(kmemleak=False)
def test_without_all_memory_that_stays_local_is_named(rig):
    def remarks(command):
        job = rig.guest.attempt(f"{RUN} {command}")
        job.check()
        return re.findall(r"^netmalloc: .*'netmalloc run --all'", job.err, re.M)

    static, table = runtimes.COMMANDS["C"], quote(runtimes.BUILT / "table")
    assert "run --all" in rig.guest.attempt(f"{RUN} -- {static} 1").err
    assert len(remarks(f"--local 32M -- {table} 100")) == 1
    assert (
        len(remarks(f"--local 8M -- sh -c {quote(f'{static} 64; {static} 64')}")) == 1
    )
    assert not remarks(f"--local 32M --quiet -- {table} 100")
    assert not remarks(f"--local 80M -- {table} 100")
    assert not remarks(f"--local 1M -- {table} 8")
    assert not remarks("--local 8M -- python3 -Sc 'a = b\"x\" * 64_000_000'")
