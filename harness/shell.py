# SPDX-License-Identifier: MIT
"""Paths, progress lines and subprocesses, as the whole harness uses them."""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build"
JOBS = f"-j{os.cpu_count() or 1}"
PR_SET_PDEATHSIG = 1
PROGRESS_SECONDS = 20

T = TypeVar("T")
# How many times slower than usual the guest under test is.
slowdown = 1


class Failure(Exception):
    """Something went wrong; the message is fit to show to the user."""


def cache() -> Path:
    """Return the directory that keeps kernels between runs."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    path = Path(os.environ.get("NETMALLOC_CACHE") or Path(base) / "netmalloc")
    path.mkdir(parents=True, exist_ok=True)
    return path.resolve()


def cached(name: str, fill: Callable[[Path], None]) -> Path:
    """Return a cache directory, filling it first unless that was completed."""
    path = cache() / name
    if not (path / ".complete").exists():
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir()
        fill(path)
        (path / ".complete").touch()
    return path


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_progress(describe: Callable[[], str]) -> Iterator[None]:
    """Say at intervals how long the block has run, and how far it has come."""
    began, ended = time.monotonic(), threading.Event()

    def report() -> None:
        while not ended.wait(PROGRESS_SECONDS):
            minutes, seconds = divmod(round(time.monotonic() - began), 60)
            say(f"{minutes}:{seconds:02} {describe()}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def run(*command: str | Path, cwd: Path | None = None) -> str:
    """Return a command's output, which is shown only if the command fails."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except FileNotFoundError:
        raise Failure(f"{words[0]} is not installed") from None
    if done.returncode:
        output = (done.stdout[-4000:] + done.stderr[-8000:]).rstrip()
        raise Failure(f"{' '.join(words)} failed:\n{output}")
    return done.stdout


def end_with_parent() -> None:
    """For preexec_fn: even SIGKILL of the harness then leaves no child behind."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def time_limit(seconds: float) -> float:
    """Return when to give up on what takes at most this long in the usual guest."""
    return seconds * slowdown


def wait_for(probe: Callable[[], T], what: str, seconds: float = 30) -> T:
    """Return the probe's first true result.

    A slow probe is made less often, since it takes time from what it waits for.
    """
    seconds = time_limit(seconds)
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        if result := probe():
            return result
        if began > deadline:
            raise Failure(f"gave up waiting for {what} after {seconds} s")
        time.sleep(min(0.02 + 2 * (time.monotonic() - began), 1))
