# SPDX-License-Identifier: MIT
"""The module's plain C, in user space under ASan and UBSan."""

import subprocess

import pytest

from harness.shell import BUILD, ROOT
from ktap import cases, check


@pytest.mark.parametrize("program,case", cases(ROOT / "tests/unit"))
def test_unit(program, case):
    command = [BUILD / "tests/unit" / program, "-t", case]
    done = subprocess.run(command, capture_output=True, text=True)
    check(done.returncode, done.stdout + done.stderr)


def test_reply_parser_survives_fuzzing(tmp_path):
    command = [BUILD / "tests/unit/wire", "-seed=1", "-runs=30000", "-max_len=120"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Done 30000 runs" in done.stderr
