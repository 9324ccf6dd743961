# SPDX-License-Identifier: MIT
"""The guests' kernels: Debian's, unpacked, and a debug one, built from source.

Nothing is installed on the host. Installing the packages would build an initrd
and take minutes; unpacking them into the cache takes seconds.
"""

import hashlib
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import packages
from .shell import JOBS, Failure, cache, run, say

STOCK = {"6.1": "linux-headers-amd64", "6.12": "linux-headers-6.12-amd64"}
SOURCE = "linux-source-6.12"
DEBUG_CONFIG = Path(__file__).with_name("debug.config")


@dataclass(frozen=True)
class Kernel:
    name: str
    image: Path
    headers: Path
    root: Path | None  # holds lib/modules; None if everything is built in


def _cached(name: str, fill: Callable[[Path], None]) -> Path:
    """Return a cache directory, filling it first unless that was completed."""
    path = cache() / name
    if not (path / ".complete").exists():
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir()
        fill(path)
        (path / ".complete").touch()
    return path


def _depends(package: str, pattern: str) -> list[str]:
    found = re.findall(rf"Depends: ({pattern})", run("apt-cache", "depends", package))
    if not found:
        raise Failure(f"apt does not know {package}: Debian 12 with its updates has it")
    return found


def _unpack(names: list[str], into: Path) -> None:
    run("apt-get", "download", *names, cwd=into)
    for deb in list(into.glob("*.deb")):
        run("dpkg", "-x", deb, into)
        deb.unlink()


def _fetch_stock(name: str, root: Path) -> None:
    packages.update_lists()
    headers = _depends(STOCK[name], r"linux-headers-\S+")[0]
    release = headers.removeprefix("linux-headers-")
    say(f"fetching Debian's kernel {release}")
    parts = _depends(headers, r"linux-(?:headers|kbuild)-\S+")
    _unpack([headers, f"linux-image-{release}", *parts], root)
    makefile = root / "usr/src" / headers / "Makefile"
    makefile.write_text(makefile.read_text().replace("/usr/src/", f"{root}/usr/src/"))
    if not (root / "lib/modules").exists():
        (root / "lib").symlink_to("usr/lib")
    run("depmod", "-b", root, release)


def _fetch_source(root: Path) -> None:
    packages.update_lists()
    say(f"fetching {SOURCE}")
    _unpack([SOURCE], root)
    tarball = root / "usr/src" / f"{SOURCE}.tar.xz"
    tarball.rename(root / "source.tar.xz")
    shutil.rmtree(root / "usr")
    wanted = [
        "scripts/checkpatch.pl",
        "scripts/spelling.txt",
        "scripts/const_structs.checkpatch",
        "tools/testing/selftests/kselftest.h",
        "tools/testing/selftests/kselftest_harness.h",
    ]
    _untar(root, root, *(f"{SOURCE}/{path}" for path in wanted))


def _untar(source: Path, into: Path, *members: str) -> None:
    tarball = source / "source.tar.xz"
    run("tar", "-Ixz -T0", "-xf", tarball, "--strip-components=1", *members, cwd=into)


def source() -> Path:
    """Return a tree with the kernel's checkpatch.pl and kselftest headers."""
    return _cached("source", _fetch_source)


def _build_debug(tree: Path) -> None:
    packages.require(packages.DEBUG_KERNEL)
    _untar(source(), tree)
    say("building the debug kernel (about 12 minutes on two cores, once)")
    run("make", "tinyconfig", cwd=tree)
    run("scripts/kconfig/merge_config.sh", ".config", DEBUG_CONFIG, cwd=tree)
    wanted = re.findall(r"^CONFIG_.*=y$", DEBUG_CONFIG.read_text(), re.MULTILINE)
    missing = set(wanted) - set((tree / ".config").read_text().splitlines())
    if missing:
        raise Failure(f"the debug kernel lacks {', '.join(sorted(missing))}")
    run("nice", "-n19", "make", JOBS, "bzImage", "modules", cwd=tree)


def get(name: str) -> Kernel:
    """Return kernel "6.1", "6.12" or "debug", fetching or building it if need be."""
    if name == "debug":
        digest = hashlib.sha256(DEBUG_CONFIG.read_bytes()).hexdigest()[:12]
        tree = _cached(f"debug-{digest}", _build_debug)
        return Kernel(name, tree / "arch/x86/boot/bzImage", tree, None)
    root = _cached(f"linux-{name}", lambda path: _fetch_stock(name, path))
    image = next(root.glob("boot/vmlinuz-*"))
    return Kernel(name, image, next(root.glob("usr/src/linux-headers-*-amd64")), root)
