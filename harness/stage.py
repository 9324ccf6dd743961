# SPDX-License-Identifier: MIT
"""A machine with the module loaded and a server running: a guest, or the host."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from . import build, kernels, network, packages, qemu
from .guest import Guest, GuestProcess
from .server import Server
from .shell import Failure, run, say

# Runs a shell command on our standard streams, and returns its exit status.
Runner = Callable[[str], int]


def _forward_input(process: GuestProcess) -> None:
    with contextlib.suppress(OSError):
        while data := os.read(0, 1 << 16):
            process.write(data.decode("latin-1"))
    process.write("")


def _run_attached(guest: Guest, command: str, with_input: bool) -> int:
    process = guest.start(command)
    if with_input:
        threading.Thread(target=_forward_input, args=[process], daemon=True).start()
    else:
        process.write("")
    while True:
        process.until(
            lambda: process.out or process.err or process.status is not None, None
        )
        with guest.changed:
            out, err, status = process.out, process.err, process.status
            process.out = process.err = ""
        for text, stream in (out, sys.stdout.buffer), (err, sys.stderr.buffer):
            stream.write(text.encode("latin-1"))
            stream.flush()
        if status is not None:
            return status if status >= 0 else 128 - status


def prepare_guest(kernel_name: str | None = None) -> kernels.Kernel:
    packages.require(packages.GUEST)
    kernel = kernels.get(kernel_name or kernels.usual())
    build.user()
    build.module(kernel)
    network.isolate()
    return kernel


def prepare_python() -> None:
    """Build the Python package where that can be done. Other commands need none."""
    if sys.version_info < (3, 11) or not shutil.which("apt-get"):
        say("not building the Python package: that needs apt and Python 3.11 or later")
        return
    packages.require(f"{packages.BUILD} {packages.PYTHON}")
    build.user("python")


@contextlib.contextmanager
def in_guest(
    kernel: kernels.Kernel, share: Path, *server_options: str, with_input: bool = False
) -> Iterator[Runner]:
    how = "with KVM" if qemu.has_kvm() else "emulated, as there is no KVM"
    say(f"starting the server and a guest ({how})")
    with Server(network.HOST, *server_options) as server:
        with Guest(kernel, qemu.Machine(one_thread=True), share) as guest:
            guest.run(guest.insmod_command(server=server.address))
            yield lambda command: _run_attached(guest, command, with_input)
            for level, text in guest.kernel_log():
                if level <= 3:
                    print(f"kernel: {text}", file=sys.stderr)


@contextlib.contextmanager
def on_host(*server_options: str) -> Iterator[Runner]:
    release = os.uname().release
    headers = Path(f"/lib/modules/{release}/build")
    if not Path("/proc/modules").exists():
        raise Failure("this kernel takes no modules: leave out --host to use a guest")
    if Path("/sys/module/netmalloc").exists():
        raise Failure("netmalloc is loaded already: 'rmmod netmalloc' first")
    if shutil.which("apt-get"):
        wanted = "" if headers.exists() else f" linux-headers-{release}"
        packages.require(packages.BUILD + wanted)
    if not headers.exists():
        raise Failure(f"there are no kernel headers in {headers}. {packages.BY_HAND}")
    build.user()
    module = build.module(kernels.Kernel(release, Path(), headers, None))
    say("starting the server, and loading the module into this machine's kernel")
    with Server("127.0.0.1", *server_options) as server:
        run("insmod", module, f"server={server.address}")
        try:
            yield lambda command: subprocess.call(command, shell=True)
        finally:
            run("rmmod", "netmalloc")
