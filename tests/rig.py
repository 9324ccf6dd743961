# SPDX-License-Identifier: MIT
"""The guest, server and module that the guest tests share."""

import re
import signal

import kernel_log
from client import pages_held
from harness import build, coverage, network
from harness.guest import Guest, quote
from harness.qemu import Machine
from harness.server import Server
from harness.shell import BUILD, time_limit, wait_for
from proxy import Proxy

PROGRAMS = BUILD / "tests/programs"
NETMALLOC = BUILD / "netmalloc"
KMEMLEAK = "/sys/kernel/debug/kmemleak"
MADV_PAGEOUT = 21
# The module closes a connection that is silent for a third of the time-out, or for
# 10 s if there is none. A test that watches requests leave during a stall needs more.
LONG_TIMEOUT = 900
LEVELS = "resident stored areas regions allocated_bytes store_pages processes".split()
LEVELS += ["swap_size", "swap_stored", "topic_pages", "pooled", "pool_size"]
# Parallel guests boot as Debian does, and the others with these options. The first
# lets a page that we forget to clear show its old contents. The others save QEMU
# from translating each program anew, and from following every return thunk.
BOOT_OPTIONS = "init_on_alloc=0 norandmaps mitigations=off"


class Driver:
    """Drives tests/programs/memory_driver.c, or topic_driver.c."""

    def __init__(self, rig, prefix="", program="memory_driver", *arguments):
        self.rig = rig
        self.process = rig.guest.start(
            f"{prefix} {quote(PROGRAMS / program, *arguments)}"
        )
        self.pid = self.process.pid

    def tell(self, line):
        self.process.write(line + "\n")

    def answer(self, seconds=None):
        process = self.process
        seconds = time_limit(200) if seconds is None else seconds
        if not process.until(
            lambda: "\n" in process.out or process.status is not None, seconds
        ):
            return None
        with process.guest.changed:
            line, _, process.out = process.out.partition("\n")
        return line or f"exit {process.status} {process.err}"

    def ask(self, line):
        self.tell(line)
        return self.answer()

    def do(self, *lines):
        for line in lines:
            answer = self.ask(line)
            assert answer == "ok", f"{line}: {answer or 'no answer'}"
        return self

    def swap_out(self, first, pages, seconds=60):
        """A written page stays in the swap cache until memory is asked for.

        The cgroup's statistics can lag by a hundred pages. The first round of reclaim
        can miss pages that were in another CPU's LRU batch, so there are at least two.
        """
        guest = self.rig.guest
        cgroup = guest.read(f"/proc/{self.pid}/cgroup").strip().removeprefix("0::")
        self.do(f"advise {first} {pages} {MADV_PAGEOUT}")
        guest.run(
            f"cd /sys/fs/cgroup{cgroup}; echo 1G >memory.reclaim 2>/dev/null;"
            " until echo 1G >memory.reclaim;"
            " grep -q '^swapcached 0' memory.stat; do :; done 2>/dev/null",
            seconds,
        )
        return self

    def counters(self):
        text = self.rig.guest.read("/proc/netmalloc/processes")
        block = text.split(f"process {self.pid} ")[1].split("process ")[0]
        return {k: int(v) for k, v in re.findall(r"^(\w+) (\d+)$", block, re.M)}


class Rig:
    def __init__(self, tap=0):
        self.tap = tap
        self.main_server = Server(network.HOST)
        self.guest = self._kind = None
        self._custom = True

    def begin(
        self,
        kernel,
        booted=True,
        loaded=True,
        fresh=False,
        parallel=False,
        counting=False,
        kmemleak=True,
        **machine,
    ):
        """Keep the last test's guest if it will do, or else boot one.

        Without booted, the test calls boot(). Without loaded, it loads the module.
        With fresh, or any setting of qemu.Machine, no other test uses this guest.
        With parallel, emulated CPUs run at the same time, as a test of a race needs.
        With counting, the guest's clock counts instructions, whatever the host's speed.
        Without kmemleak, the debug kernel looks for no leaks, and is twice as fast.
        """
        self._own_guest = fresh or bool(machine) or not booted
        kmemleak &= "DEBUG_KMEMLEAK" in kernel.options and not self._own_guest
        kind = kernel, parallel, counting, kmemleak
        if self._own_guest or self._kind != kind:
            self.retire()
        self.kernel, self.kmemleak, self._kind = kernel, kmemleak, kind
        self.module = build.module_dir(kernel.name) / "netmalloc.ko"
        self.slow = "KASAN" in kernel.options
        self.log, self._expected, self._extras = [], [], []
        self._starved = False
        self.server, self.key = self.main_server, None
        self._undo = []
        if booted and not self.guest:
            self.boot(one_thread=not parallel, counting=counting, **machine)
        if not (booted and loaded):
            return
        if self._custom:
            self.load()
        self._custom = False
        self.set_window(2)

    def boot(self, boot_options="", one_thread=True, **machine):
        options = [BOOT_OPTIONS] * one_thread + [boot_options]
        options += ["kmemleak=off"] * (self.slow and not self.kmemleak)
        machine.setdefault("megabytes", 2048 if self.slow else 1024)
        machine |= {"boot_options": " ".join(options), "one_thread": one_thread}
        self.guest = Guest(self.kernel, Machine(tap=self.tap, **machine))
        self._custom = True

    def retire(self):
        try:
            if self.guest and self.kmemleak:
                self._scan_for_leaks()
            if self.guest and self.kernel.name == "gcov":
                coverage.collect(self.guest)
        finally:
            self.pull_the_plug()

    def pull_the_plug(self):
        if self.guest:
            self.guest.stop()
        self.guest = None

    def run(self, command, seconds=300):
        return self.guest.run(command, seconds)

    def afterwards(self, command):
        self._undo.append(command)

    def own(self, thing):
        """Stop it when the test is over."""
        self._extras.append(thing)
        return thing

    def new_server(self, *options, host=network.HOST, port=0):
        self.server = self.own(Server(host, *options, port=port))
        return self.server

    def new_proxy(self, seed=1):
        return self.own(Proxy(self.server, seed))

    def unload(self):
        self._custom = True
        self.run("[ ! -e /sys/module/netmalloc ] || rmmod netmalloc")

    def try_load(self, **parameters):
        """AES is slow when emulated, so it is off unless a test says otherwise."""
        self.unload()
        self.window = 2
        if "server" not in parameters:
            parameters["server"] = self.server.address
        parameters.setdefault("encrypt", 0)
        given = {name: it for name, it in parameters.items() if it is not None}
        return self.guest.attempt(self.guest.insmod_command(**given))

    def load(self, **parameters):
        self.try_load(**parameters).check()

    def load_defaults(self, **parameters):
        self.load(encrypt=None, **parameters)

    def key_file(self, contents, name="key"):
        path = self.guest.share / name
        path.write_bytes(contents)
        path.chmod(0o600)
        return path

    def install_module(self, module=None):
        """Make it known to modprobe, in place of this kernel's other modules."""
        module = module or self.module
        self.run(
            "set -e; modprobe -a gcm aesni-intel; d=/lib/modules/$(uname -r);"
            " rm $d; mkdir -p $d/updates;"
            f" cp {quote(module)} $d/updates; depmod 2>/dev/null"
        )

    def set_window(self, pages):
        if pages != self.window:
            self.run(f"echo {pages} >/sys/module/netmalloc/parameters/local_pages")
        self.window = pages

    def memory_driver(self, prefix="exec"):
        return Driver(self, prefix)

    def topic_driver(self, name="camera/left", prefix="exec"):
        return Driver(self, prefix, "topic_driver", name)

    def stored_driver(self, pages, window=2, prefix="exec"):
        """One whose pages are filled from seed 1, and are all in the store."""
        steps = f"window {window}", f"alloc {pages}", f"fill 0 {pages} 1"
        return self.memory_driver(prefix).do(*steps, f"evict 0 {pages}")

    def swap_on(self, size=""):
        self.run(f"{quote(NETMALLOC)} swap on {size}")
        self.afterwards(f"{quote(NETMALLOC)} swap off --force")

    def cgroup(self, limit="max"):
        """Return its directory, and a prefix that runs a command inside it."""
        path = self.run("mktemp -d -p /sys/fs/cgroup").strip()
        self.run(f"echo {limit} >{path}/memory.max")
        self.afterwards(f"rmdir {path}")
        return path, f"echo $$ >{path}/cgroup.procs; exec"

    def netem(self, settings):
        self.run(f"tc qdisc add dev eth0 root netem limit 100000 {settings}")
        self.afterwards("tc qdisc del dev eth0 root")

    def allow_allocation_reports(self):
        self._starved = True

    def inject_failures(self, percent):
        """Make kernel allocations fail for the tasks that ask for it.

        If 9p cannot tell QEMU that it closed a file, it reuses the file's number
        even so, and later opens fail for everybody. So closing is exempt.
        """
        self.allow_allocation_reports()
        symbols = self.run("grep -A1 ' p9_client_clunk$' /proc/kallsyms")
        start, end = (line.split()[0] for line in symbols.splitlines())
        for kind in "failslab", "fail_page_alloc":
            knobs = f"cd /sys/kernel/debug/{kind}"
            self.run(
                f"{knobs}; echo Y >task-filter; echo N >ignore-gfp-wait;"
                f" echo 0x{start} >reject-start; echo 0x{end} >reject-end;"
                f" echo 0 >verbose; echo -1 >times; echo {percent} >probability"
            )
            self.afterwards(f"{knobs}; echo 0 >probability")
        self.run(
            "cd /sys/kernel/debug/fail_page_alloc; echo 0 >min-order;"
            " echo N >ignore-gfp-highmem"
        )

    def fail_below(self, kind, symbol, percent=100):
        """Make any task's allocations fail below the module, or one of its functions.

        The kind is failslab or fail_page_alloc. Returns its directory of settings.
        """
        self.allow_allocation_reports()
        command = r"grep -i ' t .*\[netmalloc]' /proc/kallsyms | sort"
        if symbol != "netmalloc":
            command += f" | grep -A1 -P ' {symbol}\\t'"
        symbols = self.run(command).splitlines()
        start, end = (line.split()[0] for line in (symbols[0], symbols[-1]))
        knobs = f"/sys/kernel/debug/{kind}"
        self.afterwards(
            f"cd {knobs}; echo 0 >probability; echo 0 >require-start;"
            " echo 0xffffffffffffffff >require-end"
        )
        self.run(
            f"cd {knobs}; echo N >task-filter; echo N >ignore-gfp-wait;"
            f" echo 0x{start} >require-start; echo 0x{end} >require-end;"
            f" echo 0 >verbose; echo -1 >times; echo {percent} >probability"
        )
        return knobs

    def trace(self, *functions, events=()):
        """Return a file that will list each call, with its caller, and each event."""
        top = "/sys/kernel/tracing"
        probes = [f"p:call_{name} {name} $stack0:symbol" for name in functions]
        names = quote(*(f"call_{name}" for name in functions), *events)
        self.run(
            f"set -e; cd {top}; printf '%s\\n' {quote(*probes)} >kprobe_events;"
            f" mkdir instances/test; echo {names} >instances/test/set_event"
        )
        self.afterwards(f"cd {top} && rmdir instances/test && echo >kprobe_events")
        return f"{top}/instances/test/trace"

    def _scan_for_leaks(self):
        """An object is reported once two scans find it unchanged and 5 s old."""
        self.unload()
        scan = f"echo scan >{KMEMLEAK}"
        leaks = self.run(f"set -e; {scan}; sleep 5; {scan}; cat {KMEMLEAK}")
        # SLUB itself leaks a cache's name when we make its sysfs entry fail.
        reports = leaks.split("unreferenced object")[1:]
        assert all("sysfs_slab_add" in report for report in reports), leaks

    def held(self):
        return pages_held(self.server, self.key)

    def counter(self, name):
        return self.guest.counters()[name]

    def number(self, path, name=""):
        """Return the number that follows the name in a file of the guest's."""
        return int(re.search(rf"(?:^|\s){name}:?\s*(\d+)", self.guest.read(path))[1])

    def allow_log(self, pattern):
        self._expected.append(pattern)

    def logged(self, pattern):
        """Allow such kernel lines, and return those that this test has caused."""
        self.allow_log(pattern)
        self.log += self.guest.kernel_log()
        return [text for _, text in self.log if re.search(pattern, text)]

    def wait_until_empty(self):
        def left():
            counters = self.guest.counters()
            return {name: counters[name] for name in LEVELS if counters[name]}

        try:
            wait_for(lambda: not left(), "the module to hold nothing", 60)
        finally:
            assert not left()

    def end_processes(self):
        for process in self.guest.running():
            process.signal(signal.SIGKILL)
            process.wait(60)

    def _check(self):
        self.end_processes()
        for command in reversed(self._undo):
            self.run(command)
        if not self.guest.attempt("test -e /proc/netmalloc").status:
            self.wait_until_empty()
        if self.server:
            wait_for(lambda: not self.held(), "the server to hold nothing")
        if self._custom:
            self.unload()
        self.check_log()

    def check_log(self):
        self.log += self.guest.kernel_log()
        if self._starved:
            self.log = kernel_log.without_allocation_reports(self.log)
        complaints = kernel_log.complaints(self.log, self._expected)
        assert not complaints, "\n".join(complaints[:100])

    def end(self):
        try:
            if self.guest:
                self._check()
            if self._own_guest:
                self.retire()
        except BaseException:
            print(*(text for _, text in self.log[-300:]), sep="\n")
            print(self.guest.console() if self.guest else "")
            self.pull_the_plug()
            self.main_server.stop()
            self.main_server = Server(network.HOST)
            raise
        finally:
            for thing in reversed(self._extras):
                thing.stop()

    def stop(self):
        try:
            self.retire()
        finally:
            self.main_server.stop()
