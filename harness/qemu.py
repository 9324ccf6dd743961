# SPDX-License-Identifier: MIT
"""What it takes to boot a guest: an initramfs and QEMU's command line."""

import functools
import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from . import build, network
from .kernels import Kernel
from .shell import run

HERE = Path(__file__).parent
CPUS = 2
# ACPI takes minutes to route interrupts on the debug kernel.
BOOT_OPTIONS = "console=ttyS0 loglevel=5 panic=-1 oops=panic tsc=reliable pci=noacpi"
BOOT_OPTIONS += " lockdep.lock_stat=0"  # until a benchmark asks for it
# With ERMS the guest copies by bytes, and QEMU emulates each one of them.
EMULATED_CPU = "max,-la57,-erms,-fsrm"
# A guest with a thread for each emulated CPU needs the module in int3/ whenever its
# kernel patches itself. So init.sh loads that before it starts the other CPUs.
ONE_CPU_FIRST = "maxcpus=1"
BOOT_MODULES = (
    "virtio_pci virtio_net virtio_console virtio_blk 9pnet_virtio 9p overlay".split()
)


@dataclass(frozen=True)
class Machine:
    megabytes: int = 1024
    boot_options: str = ""
    one_thread: bool = False  # emulated CPUs take turns, on one of the host's cores
    counting: bool = False  # a nanosecond of its clock is an instruction
    tap: int = 0  # which of the network's tap devices it uses
    nodes: int = 1
    systemd: str = ""  # a script; after it, systemd is process 1


def _numa(machine: Machine) -> list[str]:
    """Give each node an equal part of the memory, and the first all the CPUs."""
    words = []
    for node in range(machine.nodes if machine.nodes > 1 else 0):
        size = machine.megabytes // machine.nodes
        cpus = "" if node else f",cpus=0-{CPUS - 1}"
        words += ["-object", f"memory-backend-ram,id=ram{node},size={size}M"]
        words += ["-numa", f"node,memdev=ram{node}{cpus}"]
    return words


def _copy_modules(root: Path, release: str, into: Path) -> None:
    listing = run("modprobe", "-d", root, "-S", release, "-aD", *BOOT_MODULES)
    lines = [line.strip() for line in listing.splitlines()]
    paths = dict.fromkeys(line[7:] for line in lines if line.startswith("insmod "))
    for order, path in enumerate(paths):
        unpack = {".xz": "xzcat", ".zst": "zstdcat"}.get(Path(path).suffix, "cat")
        run("sh", "-c", f'{unpack} "$0" >"$1"', path, into / f"{order:02}.ko")


def _initramfs(kernel: Kernel, work: Path, share: Path, machine: Machine) -> Path:
    tree = work / "initramfs"
    shutil.rmtree(tree, ignore_errors=True)
    (tree / "bin").mkdir(parents=True)
    (tree / "modules").mkdir()
    shutil.copy("/bin/busybox", tree / "bin")
    shutil.copy(HERE / "inside/init.sh", tree / "init")
    (tree / "init").chmod(0o755)
    modules = next(kernel.root.glob("lib/modules/*")) if kernel.root else None
    if kernel.root and modules:
        _copy_modules(kernel.root, modules.name, tree / "modules")
    if not (machine.one_thread or machine.counting or has_kvm()):
        shutil.copy(build.stale_int3(kernel), tree / "modules")
    settings = {
        "SHARE": share,
        "MODULES": modules or "",
        "ADDRESS": network.GUESTS[machine.tap],
        "ADDRESS6": network.GUEST6,
        "AGENT": HERE / "inside/agent.py",
        "BEFORE_SYSTEMD": machine.systemd,
    }
    lines = (f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
    (tree / "settings").write_text("".join(lines))
    run("sh", "-c", "find . | cpio -o -H newc >../initramfs.cpio", cwd=tree)
    return work / "initramfs.cpio"


@functools.cache
def has_kvm() -> bool:
    """Some machines have the device, but cannot run a guest with it.

    Without VMX or SVM, what is behind it runs only specially built kernels.
    """
    in_hardware = {"vmx", "svm"} & set(Path("/proc/cpuinfo").read_text().split())
    if not in_hardware or not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return False
    probe = "qemu-system-x86_64 -accel kvm -nodefaults -display none -S -monitor stdio"
    done = subprocess.run(probe.split(), input=b"quit\n", capture_output=True)
    return not done.returncode


def command(
    kernel: Kernel,
    work: Path,
    share: Path,
    machine: Machine,
    agent_fd: int,
) -> list[str]:
    def quoted(path: Path) -> str:
        return str(path).replace(",", ",,")

    disk = work / "disk"
    with disk.open("wb") as file:
        file.truncate(64 << 20)
    threads = "single" if machine.one_thread else "multi"
    emulated = f"tcg,thread={threads} -cpu {EMULATED_CPU}"
    cpu = "kvm -cpu host" if has_kvm() else emulated
    if machine.counting:
        cpu = f"tcg -icount shift=0 -cpu {EMULATED_CPU}"
    nine_p = "security_model=none,multidevs=remap"
    return [
        *f"qemu-system-x86_64 -accel {cpu} -smp {CPUS}".split(),
        *("-m", str(machine.megabytes), *_numa(machine)),
        *"-nodefaults -display none -no-reboot".split(),
        *("-kernel", str(kernel.image)),
        *("-initrd", str(_initramfs(kernel, work, share, machine))),
        *("-append", f"{BOOT_OPTIONS} {ONE_CPU_FIRST} {machine.boot_options}"),
        *("-serial", f"file:{work / 'console'}"),
        *("-virtfs", f"local,path=/,mount_tag=host,readonly=on,{nine_p}"),
        *("-virtfs", f"local,path={quoted(share)},mount_tag=share,{nine_p}"),
        *("-drive", f"file={quoted(disk)},format=raw,if=virtio"),
        *("-netdev", f"tap,id=net,ifname=tap{machine.tap},script=no,downscript=no"),
        *("-device", "virtio-net-pci,netdev=net,romfile="),
        *("-chardev", f"socket,id=agent,fd={agent_fd}"),
        *"-device virtio-serial-pci -device virtserialport,chardev=agent".split(),
    ]
