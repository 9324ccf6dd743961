# SPDX-License-Identifier: MIT
"""./run.sh test: chooses the kernels, builds for them, and runs pytest."""

import contextlib
import math
import os
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path
from xml.etree import ElementTree

from . import build, debian, kernels, packages, qemu
from .apt import Unavailable
from .shell import BUILD, ROOT, end_with_parent, say, showing_progress

CORES = len(os.sched_getaffinity(0))
# Tests often wait for a time-out, so one more than the cores keeps them all busy.
WORKERS = min(CORES + 1, 8)
NEED_THE_TERMINAL = {"-s", "--capture=no", "--pdb"}
# Minutes of one core, emulated: with --brief, and without.
MINUTES = {"host": (4, 4), "usual": (22, 34), "other": (10, 28), "debug": (24, 130)}


def _count(report: Path) -> Counter[str]:
    """A test that fails in more than one of its steps has several entries."""
    marks: dict[str, set[str]] = defaultdict(set)
    for case in ElementTree.parse(report).iter("testcase") if report.exists() else ():
        marks[f"{case.get('classname')} {case.get('name')}"] |= {it.tag for it in case}

    def outcome(tags: set[str]) -> str:
        bad = tags & {"failure", "error"}
        return "failed" if bad else "skipped" if "skipped" in tags else "passed"

    return Counter(map(outcome, marks.values()))


def _pytest(names: list[str], arguments: list[str]) -> Counter[str]:
    report = BUILD / "results.xml"
    report.unlink(missing_ok=True)
    workers = 0 if NEED_THE_TERMINAL & {*arguments} else WORKERS
    command = [sys.executable, "-m", "pytest", "-q", f"--junitxml={report}"]
    command += ["-oconsole_output_style=classic"]
    command += [f"--numprocesses={workers}", "--dist=loadgroup"]
    command += [f"--kernel={name}" for name in names]
    status = subprocess.call(command + arguments, cwd=ROOT, preexec_fn=end_with_parent)
    counts = _count(report)
    if status and not counts["failed"]:
        counts["failed"] += 1
    return counts


def _announce(names: list[str], brief: bool) -> None:
    kinds = {"host": "host", "debug": "debug", "gcov": "usual"}
    kinds[kernels.usual()] = "usual"
    minutes = sum(MINUTES[kinds.get(name, "other")][not brief] for name in names)
    estimate = math.ceil(minutes / min(CORES, WORKERS))
    bound = "less than" if qemu.has_kvm() else "about"
    say(
        f"testing on {', '.join(names)}: all of that takes {bound} {estimate} minutes"
        " here, after any downloads"
    )


def _prepare(names: list[str], arguments: list[str]) -> list[str]:
    """Return the names of those that can be tested here."""
    build.user(
        "tests", "python", f"KSELFTEST={kernels.source()}/tools/testing/selftests"
    )
    names = kernels.obtainable(names)
    # Some of the host's tests use the usual kernel, and have no network to fetch it.
    for name in dict.fromkeys(kernels.usual() if n == "host" else n for n in names):
        build.module(kernels.get(name))
    if kernels.usual() in names:
        with contextlib.suppress(Unavailable):  # Its tests then say why they skip.
            debian.other_release()
    # The test of the packages builds for 6.1, but a plain brief run leaves it out.
    if kernels.usual() in names and arguments != ["--brief"]:
        kernels.obtainable(["6.1"])
    return names


def run(names: list[str], arguments: list[str]) -> int:
    """Run the tests of the named kernels; "host" names those that need no guest."""
    if "--full" in arguments:
        names = names or ["host", kernels.usual(), *kernels.TESTED, "debug"]
    elif "--brief" in arguments:
        names = names or ["host", kernels.usual(), *kernels.TESTED]
    elif not names:
        names, arguments = ["host", kernels.usual()], [*arguments, "--brief"]
    wanted = [*dict.fromkeys(names)]
    with showing_progress(lambda: "preparing the tests"):
        packages.require(packages.GUEST)  # the estimate asks QEMU whether KVM works
        _announce(wanted, "--brief" in arguments)
        packages.require(packages.TEST)
        names = _prepare(wanted, arguments)
    total = Counter(skipped=len(wanted) - len(names))
    if names:
        total += _pytest(names, arguments)
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] or not total["passed"] else 0
