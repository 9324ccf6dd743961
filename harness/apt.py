# SPDX-License-Identifier: MIT
"""Asks apt about packages, and unpacks them without installing anything."""

import contextlib
import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from .shell import Failure, run, say

KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
LOCKED = r"Could not get lock (.*)"


class Unavailable(Failure):
    """This machine's apt sources do not offer it."""


@dataclass(frozen=True)
class Apt:
    """With no options, the machine's own sources and lists."""

    options: tuple[str, ...] = ()

    def _get(self, *words: str, cwd: Path | None = None) -> None:
        """Run apt-get, waiting for any other apt. It waits only for some locks."""
        told = False
        while True:
            try:
                run("env", "LC_ALL=C", "apt-get", *self.options, *words, cwd=cwd)
                return
            except Failure as failure:
                if not (locked := re.search(LOCKED, str(failure))):
                    raise
            if not told:
                say(f"waiting for another apt to give up {locked[1]}")
            told = True
            time.sleep(1)

    def update(self) -> None:
        """A source that fails leaves its old list, which may be good enough."""
        say("updating apt's package lists")
        with contextlib.suppress(Failure):
            self._get("update")

    def install(self, names: list[str]) -> None:
        self._get("install", "--yes", "--no-install-recommends", *names)

    def has(self, package: str) -> bool:
        policy = run("apt-cache", *self.options, "policy", package)
        return bool(re.search(r"^ +\S+ \d+$", policy, re.M))

    def depends(self, package: str, pattern: str) -> list[str]:
        if not self.has(package):
            return []
        listing = run("env", "LC_ALL=C", "apt-cache", *self.options, "depends", package)
        return re.findall(rf"Depends: <?({pattern})(?<!>)>?$", listing, re.M)

    def names(self, prefix: str) -> list[str]:
        return run("apt-cache", *self.options, "pkgnames", prefix).split()

    def unpack(self, names: list[str], into: Path) -> None:
        self._get("download", *names, cwd=into)
        _extract(into)

    def unpack_with_dependencies(self, names: list[str], into: Path) -> None:
        where = f"-oDir::Cache::Archives={into}"
        Apt((*self.options, where, "--download-only")).install(names)
        _extract(into)


def _extract(root: Path) -> None:
    """Some packages have /lib and others /usr/lib, so the root merges them."""
    for name in "bin", "lib", "lib64", "sbin":
        (root / "usr" / name).mkdir(parents=True, exist_ok=True)
        if not (root / name).exists():
            (root / name).symlink_to(f"usr/{name}")
    script = 'dpkg-deb --fsys-tarfile "$0" | tar -x --keep-directory-symlink'
    for deb in list(root.glob("*.deb")):
        run("bash", "-o", "pipefail", "-c", script, deb, cwd=root)
        deb.unlink()


def debian_archive() -> str:
    """Return the address at which this machine gets Debian's own packages."""
    query = "apt-get", "indextargets", "--format", "$(REPO_URI)"
    found = run(*query, "Origin: Debian", "Label: Debian").split()
    if not found:
        raise Unavailable("this machine's apt sources have no Debian archive")
    return found[0]


def other_suites(state: Path, *suites: str) -> Apt:
    """Return an apt with fresh lists in `state`, which prefers the last suite."""
    archive = debian_archive()
    shutil.rmtree(state, ignore_errors=True)
    for directory in "lists/partial", "empty":
        (state / directory).mkdir(parents=True)
    (state / "status").touch()
    lines = (f"deb [signed-by={KEYRING}] {archive} {suite} main\n" for suite in suites)
    (state / "sources.list").write_text("".join(lines))
    settings = {
        "Dir::State::Lists": state / "lists",
        "Dir::State::Status": state / "status",
        "Dir::Cache": state,
        "Dir::Etc::SourceList": state / "sources.list",
        "Dir::Etc::SourceParts": state / "empty",
        "Dir::Etc::Preferences": state / "status",
        "Dir::Etc::PreferencesParts": state / "empty",
        "APT::Default-Release": "",
    }
    options = tuple(f"-o{name}={value}" for name, value in settings.items())
    Apt(options).update()
    if not list(state.glob(f"lists/*_{suites[-1]}_*Packages*")):
        raise Unavailable(f"this machine's Debian archive does not offer {suites[-1]}")
    return Apt((*options, "-t", suites[-1]))
