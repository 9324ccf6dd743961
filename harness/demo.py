# SPDX-License-Identifier: MIT
"""What ./run.sh shows when it is given nothing else to do."""

import filecmp
import random
import shutil
from pathlib import Path

from .guest import quote
from .shell import BUILD, Failure, run, say
from .stage import Runner

TEXT_BYTES = 20_000_000


def _make_text(path: Path) -> None:
    """Real text where this machine has it, and made-up lines for the rest."""
    generator = random.Random(1)
    with path.open("wb") as text:
        for header in sorted(Path("/usr/include").rglob("*.h")):
            if text.tell() < TEXT_BYTES and header.is_file():
                text.write(header.read_bytes())
        while text.tell() < TEXT_BYTES:
            words = (generator.randbytes(4).hex() for _ in range(8))
            text.write(" ".join(words).encode() + b"\n")


def prepare(work: Path, given: Path | None) -> None:
    if given:
        try:
            with given.open("rb") as source, (work / "input").open("wb") as copy:
                shutil.copyfileobj(source, copy)
        except OSError as error:
            raise Failure(f"cannot read {given}: {error.strerror}") from None
    else:
        _make_text(work / "input")


def _step(runner: Runner, command: str) -> None:
    status = runner(command)
    if status:
        raise Failure(f"{command} ended with status {status}")


def _check_sorted(work: Path) -> None:
    if not filecmp.cmp(work / "output", work / "expected", shallow=False):
        raise Failure("the result differs from that of sort")
    print("the result is the same as that of sort", flush=True)


def show(runner: Runner, work: Path) -> None:
    text, output = work / "input", quote(work / "output")
    run("env", "LC_ALL=C", "sort", "-o", work / "expected", text)

    say("four pages through the default window of two")
    _step(runner, quote(BUILD / "examples/two_pages"))

    say(f"sorting {text.stat().st_size / 1e6:.1f} MB with a quarter of that local")
    _step(runner, f"{quote(BUILD / 'examples/sort_lines', text)} >{output}")
    _check_sorted(work)

    local = max(text.stat().st_size // 4, 1 << 20)
    say(f"the same with GNU sort, unmodified, and {local / 1e6:.1f} MB local")
    # sort jumps about in its buffer, so it does best with one that fits.
    sort = quote("env", "LC_ALL=C", "sort", "-S", f"{local * 5 // 4}b", text)
    netmalloc = quote(BUILD / "netmalloc", "run", "--stats", "--local", local)
    _step(runner, f"{netmalloc} -- {sort} >{output}")
    _check_sorted(work)

    say("what crossed the network in all")
    report = '/^bytes_/ { sub("_", " "); printf "%.1f MB %s\\n", $3 / 1e6, $2 }'
    _step(runner, quote("awk", report, "/proc/netmalloc/counters"))
