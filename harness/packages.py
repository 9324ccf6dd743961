# SPDX-License-Identifier: MIT
"""The Debian packages that each job needs, and their installation."""

import os
import shutil
import subprocess

from .shell import Failure, run, say

BUILD = "gcc make libc6-dev libjemalloc-dev kmod"
GUEST = BUILD + " qemu-system-x86 busybox-static cpio iproute2 xz-utils libelf1"
REDIS = "redis-server redis-tools python3-redis"
PROGRAMS = f"{REDIS} sqlite3 python3-numpy"
BENCH = f"{GUEST} {PROGRAMS} nbdkit nbd-client python3-matplotlib"
TEST = (
    f"{GUEST} {PROGRAMS} g++ gdb clang libclang-rt-dev liburing-dev pkgconf procps"
    " python3-pytest python3-hypothesis python3-matplotlib python3-prometheus-client"
    " debhelper dh-dkms dkms build-essential lintian man-db git systemd openssl"
    " linux-perf"
)
DEBUG_KERNEL = "bc bison flex libelf-dev libssl-dev"
LINT = (
    f"{GUEST} liburing-dev sparse clang-format clang-tidy flake8 black mypy shellcheck"
)


def _installed() -> set[str]:
    listing = run("dpkg-query", "-Wf", "${db:Status-Status} ${Package}\n")
    pairs = (line.split() for line in listing.splitlines())
    return {name for status, name in pairs if status == "installed"}


def update_lists() -> None:
    say("updating apt's package lists")
    subprocess.run(["apt-get", "update"], capture_output=True, check=False)


def require(names: str) -> None:
    """Install those of the packages that are missing."""
    wanted = sorted(set(names.split()))
    if not shutil.which("apt-get"):
        raise Failure(
            "this is not Debian, so neither packages nor the guests' kernels can be"
            f" fetched. The job needs Debian 12's {', '.join(wanted)}. With their"
            " equivalents and your kernel's headers, use './run.sh --host' or 'make'."
        )
    missing = sorted(set(wanted) - _installed())
    if not missing:
        return
    update_lists()
    say(f"installing {' '.join(missing)}")
    os.environ["DEBIAN_FRONTEND"] = "noninteractive"
    run("apt-get", "install", "-y", "--no-install-recommends", *missing)
