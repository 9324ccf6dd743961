# SPDX-License-Identifier: MIT
"""./run.sh test: one pytest for the host and one for each kernel, side by side."""

import os
import subprocess
import sys
import threading
from collections import Counter
from multiprocessing.pool import ThreadPool
from xml.etree import ElementTree

from . import build, kernels, packages
from .shell import BUILD, ROOT, end_with_parent

NOTHING_SELECTED = 5


def _pytest(name: str, arguments: list[str], printing: threading.Lock) -> Counter[str]:
    if name != "host":
        build.module(name, kernels.get(name).headers)
    report = BUILD / f"results-{name}.xml"
    report.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", f"--junitxml={report}", *arguments]
    with subprocess.Popen(
        [*command, f"--kernel={name}"],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        preexec_fn=end_with_parent,
    ) as process:
        for line in process.stdout or ():
            with printing:
                print(f"[{name}] {line}", end="", flush=True)

    counts: Counter[str] = Counter()
    cases = ElementTree.parse(report).iter("testcase") if report.exists() else ()
    for case in cases:
        marks = {child.tag for child in case}
        bad = marks & {"failure", "error"}
        counts["failed" if bad else "skipped" if "skipped" in marks else "passed"] += 1
    if process.returncode not in (0, NOTHING_SELECTED) and not counts["failed"]:
        counts["failed"] += 1
    return counts


def run(names: list[str], arguments: list[str]) -> int:
    """Run the tests of "host" and of the named kernels."""
    packages.require(packages.TEST)
    build.user("tests", f"KSELFTEST={kernels.source()}/tools/testing/selftests")
    # Some tests use another kernel's headers, and apt takes one caller at a time.
    for name in kernels.STOCK:
        kernels.get(name)

    printing = threading.Lock()
    # Its threads do not delay our exit, and each pytest ends with its thread.
    with ThreadPool(os.cpu_count()) as pool:
        results = pool.imap(lambda name: _pytest(name, arguments, printing), names)
        total = sum(results, Counter[str]())
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] or not total["passed"] else 0
