# SPDX-License-Identifier: MIT
"""./run.sh coverage: which lines of the module and the server the tests run."""

import os
import shutil
import sys
import tempfile

from . import build, packages, suite
from .guest import Guest, quote
from .shell import BUILD, ROOT, run

RESULTS = BUILD / "coverage"
SETTINGS = f"""[run]
source = {ROOT / "server/netmalloc_server"}
data_file = {RESULTS / "server.data"}
parallel = true
"""
# Python runs this as it starts. Only the servers are to be slowed down.
SITE = """import sys
if any(word.endswith("server.py") for word in sys.orig_argv[:2]):
    import coverage
    coverage.process_startup()
"""


def collect(guest: Guest) -> None:
    """Keep a guest's counts, which the kernel adds up over all loads of the module."""
    counts = f"/sys/kernel/debug/gcov{build.module_dir('gcov')}/module"
    if not guest.attempt(quote("test", "-e", counts)).status:
        guest.run(quote("cp", "-rL", counts, guest.share / "gcov"))
        into = tempfile.mkdtemp(dir=RESULTS / "guests")
        shutil.copytree(guest.share / "gcov", into, dirs_exist_ok=True)


def _report(name: str, text: str) -> None:
    (RESULTS / f"{name}.txt").write_text(text)
    total = next(line for line in text.splitlines() if line.startswith("TOTAL"))
    print(f"{name}: {total.split()[-1]} of its lines ran; see {RESULTS / name}.txt")


def run_tests(arguments: list[str]) -> int:
    packages.require(packages.COVERAGE)
    shutil.rmtree(RESULTS, ignore_errors=True)
    (RESULTS / "guests").mkdir(parents=True)
    settings = RESULTS / "settings"
    settings.write_text(SETTINGS)
    (RESULTS / "sitecustomize.py").write_text(SITE)
    os.environ.update(PYTHONPATH=str(RESULTS), COVERAGE_PROCESS_START=str(settings))
    status = suite.run(["host", "gcov"], ["--brief", *arguments])

    tree = build.module_dir("gcov")
    _report("module", run("gcovr", "-r", tree, RESULTS / "guests", cwd=RESULTS))
    tool = sys.executable, "-m", "coverage"
    run(*tool, "combine", f"--rcfile={settings}")
    _report("server", run(*tool, "report", "-m", f"--rcfile={settings}", cwd=ROOT))
    return status
