# SPDX-License-Identifier: MIT
"""Builds into build/, with a directory for each kernel's module."""

import contextlib
import fcntl
import functools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from . import debian
from .kernels import Kernel
from .shell import BUILD, JOBS, ROOT, run, say

MODULE_SOURCES = "Kbuild VERSION include/*.h module/**/*.[ch]".split()
MODULE_SOURCES += "examples/backend/*", "harness/int3/*"


def user(*targets: str) -> None:
    say("building the library and programs")
    run("make", JOBS, "user", *targets, cwd=ROOT)


def _kbuild(kernel: Kernel, tree: Path, *make_args: str) -> None:
    prefix: list[str | Path] = []
    headers = kernel.headers
    if kernel.has_own_tools and kernel.root:
        prefix = debian.inside(kernel.root, BUILD)
        headers = "/" / headers.relative_to(kernel.root)
    no_btf = "CONFIG_DEBUG_INFO_BTF_MODULES="  # it would need pahole
    words = "-C", str(headers), f"M={tree}", no_btf, "modules", *make_args
    run(*prefix, "make", JOBS, *words)


def module_dir(name: str) -> Path:
    return BUILD / f"module-{name}"


def _copy_sources(tree: Path) -> None:
    sources = {
        path.relative_to(ROOT)
        for pattern in MODULE_SOURCES
        for path in ROOT.glob(pattern)
        if path.suffix in (".c", ".h", ".S", "") and ".mod" not in path.suffixes
    }
    for stale in tree.glob("module/**/*.[ch]"):
        if stale.relative_to(tree) not in sources:
            stale.unlink()
    for path in sources:
        (tree / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / path, tree / path)


@contextlib.contextmanager
def _locked_tree(kernel: Kernel) -> Iterator[Path]:
    """Yield a fresh copy of the sources, in which nobody else is building."""
    tree = module_dir(kernel.name)
    tree.mkdir(parents=True, exist_ok=True)
    with (tree / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        _copy_sources(tree)
        yield tree


def module(kernel: Kernel, *make_args: str) -> Path:
    """Build netmalloc.ko, and return its path. $WERROR makes warnings errors."""
    say(f"building the module for kernel {kernel.name}")
    with _locked_tree(kernel) as tree:
        counting = ["GCOV_PROFILE=y"] * (kernel.name == "gcov")
        strict = ["W=1", "KCFLAGS=-Werror"] * bool(os.environ.get("WERROR"))
        _kbuild(kernel, tree, *counting, *strict, *make_args)
    return tree / "netmalloc.ko"


def release(kernel: Kernel, commit: str, tree: Path) -> None:
    """Unpack an earlier commit into the directory, and build its module there."""
    run("git", "archive", "-o", tree / "sources.tar", commit, cwd=ROOT)
    run("tar", "-xf", "sources.tar", cwd=tree)
    _kbuild(kernel, tree)


@functools.cache
def _small_module(kernel: Kernel, path: str) -> Path:
    with _locked_tree(kernel) as tree:
        _kbuild(kernel, (tree / path).parent)
    return tree / path


def example_backend(kernel: Kernel) -> Path:
    return _small_module(kernel, "examples/backend/ramstore.ko")


def stale_int3(kernel: Kernel) -> Path:
    return _small_module(kernel, "harness/int3/stale_int3.ko")
