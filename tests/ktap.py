# SPDX-License-Identifier: MIT
"""Finding kselftest cases, and reading their verdicts."""

import re


def cases(directory):
    return [
        (source.stem, name)
        for source in sorted(directory.glob("*.c"))
        for name in re.findall(r"^TEST\((\w+)\)", source.read_text(), re.M)
    ]


def check(status, output):
    """One case ran and passed. A skip or a missing verdict is a failure."""
    assert status == 0, output
    assert "# Totals: pass:1 fail:0 xfail:0 xpass:0 skip:0 error:0" in output, output
