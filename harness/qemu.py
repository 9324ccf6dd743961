# SPDX-License-Identifier: MIT
"""What it takes to boot a guest: an initramfs and QEMU's command line."""

import lzma
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from . import network
from .kernels import Kernel
from .shell import run

HERE = Path(__file__).parent
CPUS = 2
# ACPI takes minutes to route interrupts on the debug kernel.
BOOT_OPTIONS = "console=ttyS0 loglevel=5 panic=-1 oops=panic tsc=reliable pci=noacpi"
# With ERMS the guest copies by bytes, and QEMU emulates each one of them.
EMULATED_CPU = "max,-la57,-erms,-fsrm"
BOOT_MODULES = (
    "virtio_pci virtio_net virtio_console virtio_blk 9pnet_virtio 9p overlay".split()
)


def _copy_modules(root: Path, release: str, into: Path) -> None:
    listing = run("modprobe", "-d", root, "-S", release, "-aD", *BOOT_MODULES)
    lines = [line.strip() for line in listing.splitlines()]
    paths = dict.fromkeys(line[7:] for line in lines if line.startswith("insmod "))
    for order, path in enumerate(paths):
        data = Path(path).read_bytes()
        plain = lzma.decompress(data) if path.endswith(".xz") else data
        (into / f"{order:02}.ko").write_bytes(plain)


def _initramfs(kernel: Kernel, work: Path, share: Path) -> Path:
    tree = work / "initramfs"
    (tree / "bin").mkdir(parents=True)
    (tree / "modules").mkdir()
    shutil.copy("/bin/busybox", tree / "bin")
    shutil.copy(HERE / "init.sh", tree / "init")
    (tree / "init").chmod(0o755)
    modules = next(kernel.root.glob("lib/modules/*")) if kernel.root else None
    if kernel.root and modules:
        _copy_modules(kernel.root, modules.name, tree / "modules")
    settings = {
        "SHARE": share,
        "MODULES": modules or "",
        "ADDRESS": network.GUEST,
        "ADDRESS6": network.GUEST6,
        "AGENT": HERE / "agent.py",
    }
    lines = (f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
    (tree / "settings").write_text("".join(lines))
    run("sh", "-c", "find . | cpio -o -H newc >../initramfs.cpio", cwd=tree)
    return work / "initramfs.cpio"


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
    megabytes: int,
    boot_options: str,
    one_thread: bool,
    agent_fd: int,
) -> list[str]:
    def quoted(path: Path) -> str:
        return str(path).replace(",", ",,")

    disk = work / "disk"
    with disk.open("wb") as file:
        file.truncate(64 << 20)
    emulated = f"tcg,thread={'single' if one_thread else 'multi'} -cpu {EMULATED_CPU}"
    cpu = "kvm -cpu host" if has_kvm() else emulated
    nine_p = "security_model=none,multidevs=remap"
    return [
        *f"qemu-system-x86_64 -accel {cpu} -smp {CPUS} -m {megabytes}".split(),
        *"-nodefaults -display none -no-reboot".split(),
        *("-kernel", str(kernel.image)),
        *("-initrd", str(_initramfs(kernel, work, share))),
        *("-append", f"{BOOT_OPTIONS} {boot_options}"),
        *("-serial", f"file:{work / 'console'}"),
        *("-virtfs", f"local,path=/,mount_tag=host,readonly=on,{nine_p}"),
        *("-virtfs", f"local,path={quoted(share)},mount_tag=share,{nine_p}"),
        *("-drive", f"file={quoted(disk)},format=raw,if=virtio"),
        *("-netdev", f"tap,id=net,ifname={network.TAP},script=no,downscript=no"),
        *("-device", "virtio-net-pci,netdev=net,romfile="),
        *("-chardev", f"socket,id=agent,fd={agent_fd}"),
        *"-device virtio-serial-pci -device virtserialport,chardev=agent".split(),
    ]
