# SPDX-License-Identifier: MIT
"""A second Debian release in a directory, for its Python and its NumPy.

Debian 12 has NumPy 1, and Debian 13 has NumPy 2. The tests need both.
"""

import platform
import zlib
from pathlib import Path

from . import apt, packages
from .shell import cached, run, say

# Runs a command inside the root $0, which sees the directory $1 where we do.
INSIDE = """set -e; mkdir -p "$0$1"; mount --rbind "$1" "$0$1"; shift
for tree in dev proc sys; do mkdir -p "$0/$tree"; mount --rbind /$tree "$0/$tree"; done
exec chroot "$0" "$@"
"""


def inside(root: Path, shared: Path) -> list[str | Path]:
    """Return the words that run a command in the root, here or in a guest."""
    unshare = "env -u TMPDIR unshare --mount sh -c".split()
    return [*unshare, INSIDE, root, shared]


def other_release() -> Path:
    """Return a root of Debian 13, or of Debian 12 if this machine has 13."""
    here = platform.freedesktop_os_release().get("VERSION_CODENAME")
    suite = "bookworm" if here == "trixie" else "trixie"

    wanted = f"--include={packages.PYTHON_TEST} {packages.DEB}"

    def install(root: Path) -> None:
        packages.require("mmdebstrap")
        apt.Apt().update()
        source = f"deb [signed-by={apt.KEYRING}] {apt.debian_archive()} {suite} main"
        say(f"installing Debian {suite} in the cache, for its NumPy")
        run("mmdebstrap", "--variant=essential", wanted, suite, root, source)

    return cached(f"debian-{suite}-{zlib.crc32(wanted.encode()):08x}", install)
