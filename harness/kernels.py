# SPDX-License-Identifier: MIT
"""The guests' kernels: stock ones, unpacked, and two built from source.

Nothing is installed on the host. Installing the packages would build an initrd
and take minutes; unpacking them into the cache takes seconds.
"""

import functools
import hashlib
import platform
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from . import apt, packages
from .apt import Apt, Unavailable
from .shell import JOBS, Failure, cache, cached, run, say

# A stock kernel is named by its series, or is the newest of Debian's backports.
TESTED = ["6.12", "6.1", "newest"]
NEWEST_SUITES = "trixie", "trixie-backports"
HEADERS = r"linux-headers-\d\S+"
# What kbuild runs. The newest kernel's compiler needs a newer libc than ours.
BUILD_TOOLS = (
    "binutils make dash bash coreutils grep sed findutils mawk diffutils".split()
)
# The kernels that we build, and their options. A later file overrides an earlier.
BUILT = {"debug": ["debug.config"], "gcov": ["debug.config", "gcov.config"]}
# KASAN's checks make code slow to compile and to run. These parts of the kernel do
# not touch the module's memory, or only after a checked function has done so.
UNCHECKED = """
    arch/x86/events/% arch/x86/kernel/% drivers/% fs/9p/% fs/overlayfs/% io_uring/%
    kernel/bpf/% kernel/events/% kernel/irq/% kernel/locking/lockdep.o kernel/trace/%
    net/9p/% net/ethtool/% net/ipv6/% net/netlink/% net/sched/% net/unix/%
""".split()


@dataclass(frozen=True)
class Kernel:
    name: str
    image: Path
    headers: Path
    root: Path | None  # holds lib/modules; None if everything is built in
    has_own_tools: bool = False  # so builds happen inside the root

    @property
    def release(self) -> str:
        return self.headers.name.removeprefix("linux-headers-")

    @functools.cached_property
    def options(self) -> set[str]:
        """What it has built in, without the prefix CONFIG_."""
        text = (self.headers / ".config").read_text()
        return set(re.findall(r"^CONFIG_(\w+)=y$", text, re.MULTILINE))


@functools.cache
def _machines_apt() -> Apt:
    packages.require_apt()
    Apt().update()
    return Apt()


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def _series(headers: str) -> str:
    return "{}.{}".format(*_numbers(headers))


def _image(source: Apt, headers: str) -> list[str]:
    signed = headers.replace("headers", "image")
    return [*filter(source.has, [signed, f"{signed}-unsigned"])][:1]


def _behind(source: Apt, metapackage: str) -> str | None:
    """Return the headers package that a metapackage stands for.

    Metapackages wait for a kernel's signature, and meanwhile the archive may drop
    the headers that they name. Then the latest whole kernel of that kind will do.
    """
    for named in source.depends(metapackage, HEADERS):
        akin = [
            name
            for name in source.names(f"linux-headers-{_series(named)}.")
            if re.sub(r"\d+", "", name) == re.sub(r"\d+", "", named)
        ]
        for name in named, *sorted(akin, key=_numbers, reverse=True):
            if source.has(name) and _image(source, name):
                return name
    return None


def offered(source: Apt, ubuntu_version: str) -> dict[str, str]:
    """Return the headers package of each series that a metapackage stands for."""
    flavours = "amd64", "6.12-amd64", "generic", f"generic-hwe-{ubuntu_version}"
    found = (_behind(source, f"linux-headers-{each}") for each in flavours)
    return {_series(headers): headers for headers in found if headers}


def parts(source: Apt, headers: str) -> list[str]:
    """Return the packages with a kernel's image, modules and headers."""
    image = _image(source, headers)
    release = headers.removeprefix("linux-headers-")
    shared = source.depends(headers, r"linux-\S*(?:headers|kbuild)-\S+")
    split = source.depends(image[0], r"linux-binary-\S+")
    modules = [f"linux-{kind}-{release}" for kind in ("modules", "modules-extra")]
    return [headers, *shared, *image, *split, *filter(source.has, modules)]


@functools.cache
def _offered_here() -> dict[str, str]:
    version = platform.freedesktop_os_release().get("VERSION_ID", "")
    return offered(_machines_apt(), version)


def usual() -> str:
    """Return the name of the kernel for the demo, the benchmarks and most tests."""
    if (cache() / f"linux-{TESTED[0]}/.complete").exists():
        return TESTED[0]
    series = sorted(_offered_here(), key=_numbers)
    if not series:
        raise Unavailable(f"apt offers no kernel that we know. {packages.BY_HAND}")
    return TESTED[0] if TESTED[0] in series else series[-1]


def _fetch_stock(name: str, root: Path) -> None:
    headers = _offered_here().get(name)
    if not headers:
        others = ", ".join(_offered_here()) or "none"
        raise Unavailable(f"apt offers no Linux {name} here, only: {others}")
    release = headers.removeprefix("linux-headers-")
    say(f"fetching kernel {release}")
    Apt().unpack(parts(Apt(), headers), root)
    makefile = root / "usr/src" / headers / "Makefile"
    makefile.write_text(makefile.read_text().replace("/usr/src/", f"{root}/usr/src/"))
    run("depmod", "-b", root, release)


@functools.cache
def _backports() -> tuple[Apt, str]:
    _machines_apt()
    source = apt.other_suites(cache() / "apt", *NEWEST_SUITES)
    headers = _behind(source, "linux-headers-amd64")
    if not headers:
        raise Unavailable(f"{NEWEST_SUITES[-1]} has no kernel")
    return source, headers


def _fetch_newest(root: Path) -> None:
    source, headers = _backports()
    release = headers.removeprefix("linux-headers-")
    say(f"fetching kernel {release} and its compiler")
    source.unpack_with_dependencies([headers, *BUILD_TOOLS], root)
    # Their dependencies are what it takes to make an initrd.
    bootable = [name for name in parts(source, headers) if release in name]
    source.unpack(bootable[1:], root)
    (root / "usr/bin/awk").symlink_to("mawk")
    for directory in "dev", "proc", "tmp":
        (root / directory).mkdir(exist_ok=True)
    run("depmod", "-b", root, release)


def follow_newest() -> None:
    """Forget the cached newest kernel if its metapackage has moved on."""
    root = cache() / "linux-newest"
    if root.exists() and not (root / "usr/src" / _backports()[1]).exists():
        shutil.rmtree(root)


def _fetch_source(root: Path) -> None:
    source = _machines_apt()
    names = [*filter(source.has, [f"linux-source-{TESTED[0]}"])]
    names += source.depends("linux-source", r"linux-source-\S+")
    if not names:
        raise Unavailable("apt offers no kernel source, which has the test framework")
    say(f"fetching {names[0]}")
    source.unpack(names[:1], root)
    tarball = next(root.glob("usr/src/linux-source-*.tar.*")).resolve()
    tarball.rename(root / f"source.tar{tarball.suffix}")
    shutil.rmtree(root / "usr")
    wanted = [
        "scripts/checkpatch.pl",
        "scripts/spelling.txt",
        "scripts/const_structs.checkpatch",
        "tools/testing/selftests/kselftest.h",
        "tools/testing/selftests/kselftest_harness.h",
    ]
    _untar(root, root, "--wildcards", *(f"*/{path}" for path in wanted))


def _untar(source: Path, into: Path, *members: str) -> None:
    tarball = next(source.glob("source.tar.*"))
    threads = ["-Ixz -T0"] if tarball.suffix == ".xz" else []
    run("tar", *threads, "-xf", tarball, "--strip-components=1", *members, cwd=into)


def source() -> Path:
    """Return a tree with the kernel's checkpatch.pl and kselftest headers."""
    return cached("source", _fetch_source)


def _build(name: str, tree: Path, configs: list[Path]) -> None:
    packages.require(packages.DEBUG_KERNEL)
    _untar(source(), tree)
    say(f"building the {name} kernel (about 12 minutes on two cores, once)")
    run("make", "tinyconfig", cwd=tree)
    run("scripts/kconfig/merge_config.sh", ".config", *configs, cwd=tree)
    text = "".join(config.read_text() for config in configs)
    values = dict(re.findall(r"^(CONFIG_\w+)=(.*)$", text, re.MULTILINE))
    wanted = {f"{option}=y" for option, value in values.items() if value == "y"}
    missing = wanted - set((tree / ".config").read_text().splitlines())
    if missing:
        raise Failure(f"the {name} kernel lacks {', '.join(sorted(missing))}")
    kasan = f"KASAN_SANITIZE=$(if $(filter {' '.join(UNCHECKED)},$@),n)"
    run("env", kasan, "make", JOBS, "bzImage", "modules", cwd=tree)


def get(name: str) -> Kernel:
    """Return a kernel, fetching or building it if need be."""
    if name in BUILT:
        configs = [Path(__file__).with_name("configs") / file for file in BUILT[name]]
        recipe = "".join([*map(Path.read_text, configs), *UNCHECKED])
        digest = hashlib.sha256(recipe.encode()).hexdigest()
        tree = cached(f"{name}-{digest[:12]}", lambda to: _build(name, to, configs))
        return Kernel(name, tree / "arch/x86/boot/bzImage", tree, None)
    newest = name == "newest"
    fetch = _fetch_newest if newest else lambda path: _fetch_stock(name, path)
    root = cached(f"linux-{name}", fetch)
    modules = next(root.glob("lib/modules/*"))
    image = next(root.glob("boot/vmlinuz-*"), modules / "vmlinuz")
    headers = root / f"usr/src/linux-headers-{modules.name}"
    return Kernel(name, image, headers, root, newest)


def obtainable(names: list[str]) -> list[str]:
    """Fetch the stock kernels among these, and leave out those that cannot be had."""
    found = []
    for name in dict.fromkeys(names):
        try:
            if name == "newest":
                follow_newest()
            if name not in (*BUILT, "host"):
                get(name)
            found.append(name)
        except Unavailable as why:
            say(f"SKIPPED kernel {name}: {why}")
    return found
