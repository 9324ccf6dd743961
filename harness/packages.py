# SPDX-License-Identifier: MIT
"""The packages that each command of run.sh needs, and their installation.

A name such as "a|b" is Debian's, and then Ubuntu's.
"""

import os
import shutil

from .apt import Apt
from .shell import Failure, run, say

BUILD = "gcc make libc6-dev libjemalloc-dev kmod mount"
GUEST = f"{BUILD} qemu-system-x86 busybox-static cpio iproute2 xz-utils zstd libelf1"
REDIS = "redis-server redis-tools python3-redis"
RUNTIMES = "golang-go default-jdk-headless nodejs"
PYTHON = "python3-dev python3-numpy"
PYTHON_TEST = (
    f"{PYTHON} python3-pandas python3-scipy python3-pytest python3-venv git"
    " python3-wheel-whl"
)
DEB = "build-essential debhelper dh-dkms dh-python libjemalloc-dev"
PROGRAMS = f"{REDIS} {RUNTIMES} {PYTHON} sqlite3 python3-pandas"
TOPIC_PEERS = "cyclonedds-dev cyclonedds-tools iceoryx libiceoryx-binding-c-dev"
BENCH = (
    f"{GUEST} {PROGRAMS} {TOPIC_PEERS} nbdkit nbd-client memcached python3-matplotlib"
    " e2fsprogs openssl"
)
TEST = (
    f"{GUEST} {PROGRAMS} g++ gdb clang libclang-rt-dev liburing-dev pkgconf procps"
    " python3-pytest-xdist python3-hypothesis python3-matplotlib"
    f" python3-prometheus-client {PYTHON_TEST}"
    f" {DEB} dkms lintian man-db systemd openssl strace"
    " linux-perf|linux-tools-generic dbus-user-session libpam-systemd e2fsprogs"
    " sudo openssh-client openssh-sftp-server dropbear-bin"
)
COVERAGE = "python3-coverage"
DEBUG_KERNEL = "bc bison flex libelf-dev libssl-dev"
LINT = (
    f"{GUEST} {TOPIC_PEERS} liburing-dev sparse clang-format clang-tidy flake8 black"
    " mypy shellcheck"
)
BY_HAND = (
    "To go on by hand, install gcc, make, Python 3, the development files of jemalloc"
    " 5.3 and your kernel's headers, then run 'make' and 'sudo make install'."
)


def _installed() -> set[str]:
    """Releases rename packages, and the new ones provide the old names."""
    listing = run("dpkg-query", "-Wf", "${db:Status-Status} ${Package} ${Provides}\n")
    lines = (line.replace(",", " ").split() for line in listing.splitlines())
    return {name for status, *names in lines if status == "installed" for name in names}


def require_apt() -> None:
    if not shutil.which("apt-get"):
        raise Failure(f"this needs apt, as Debian and Ubuntu have it. {BY_HAND}")


def require(names: str) -> None:
    """Install those of the packages that are missing."""
    require_apt()
    installed = _installed()
    wanted = (name.split("|") for name in sorted(set(names.split())))
    missing = [choices for choices in wanted if installed.isdisjoint(choices)]
    if not missing:
        return
    Apt().update()
    chosen = [next(filter(Apt().has, names[:-1]), names[-1]) for names in missing]
    say(f"installing {' '.join(chosen)}")
    os.environ["DEBIAN_FRONTEND"] = "noninteractive"
    Apt().install(chosen)
