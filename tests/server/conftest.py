# SPDX-License-Identifier: MIT
"""The forms of the built-in store's table, for the servers that a test starts."""

import contextlib
import tempfile
from pathlib import Path

import pytest

from harness.shell import BUILD, run


@pytest.fixture(params=["C", "Python", "C with sanitizers"])
def form(request, monkeypatch):
    if request.param == "Python":
        monkeypatch.setenv("NETMALLOC_TABLE", "python")
    elif request.param != "C":
        monkeypatch.setenv("NETMALLOC_TABLE", str(BUILD / "tests/table-checked.so"))
        monkeypatch.setenv(
            "LD_PRELOAD", run("cc", "-print-file-name=libasan.so").strip()
        )
        monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    return request.param


@pytest.fixture
def on_disk():
    """A path for a store's file. /tmp may be in memory."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        yield Path(directory, "pages")


@pytest.fixture
def own():
    """Takes something, and stops it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.callback(thing.stop) and thing
