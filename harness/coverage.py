# SPDX-License-Identifier: MIT
"""./run.sh coverage: which lines of the module and the server the tests run."""

import json
import os
import shutil
import sys
import tempfile
from collections import defaultdict

from . import build, packages, suite
from .guest import Guest, quote
from .shell import BUILD, ROOT, Failure, run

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


def _module_report() -> str:
    """List, in the form of coverage.py, the lines that no guest has run."""
    ran: dict[str, dict[int, bool]] = defaultdict(dict)
    tree = f"{build.module_dir('gcov')}/"
    for data in (RESULTS / "guests").glob("**/*.gcda"):
        for file in json.loads(run("gcov", "--json-format", "--stdout", data))["files"]:
            if not file["file"].startswith(f"{tree}module/"):
                continue
            lines = ran[os.path.normpath(file["file"].removeprefix(tree))]
            for line in file["lines"]:
                number = line["line_number"]
                lines[number] = lines.get(number, False) or line["count"] > 0
    if not ran:
        raise Failure("no guest has counted any line of the module")

    def row(name: str, runs: list[bool]) -> str:
        share = sum(runs) / max(len(runs), 1)
        return f"{name:40} {len(runs):5} {runs.count(False):5} {share:5.0%}"

    rows = [f"{'Name':40} Lines  Miss Cover Missing"]
    for name, lines in sorted(ran.items()):
        missing = (str(number) for number in sorted(lines) if not lines[number])
        rows.append(f"{row(name, [*lines.values()])} {' '.join(missing)}")
    rows.append(row("TOTAL", [it for lines in ran.values() for it in lines.values()]))
    return "\n".join(rows) + "\n"


def _report(name: str, text: str) -> None:
    (RESULTS / f"{name}.txt").write_text(text)
    print(f"{name}: {text.split()[-1]} of its lines ran; see {RESULTS / name}.txt")


def run_tests(arguments: list[str]) -> int:
    packages.require(packages.COVERAGE)
    shutil.rmtree(RESULTS, ignore_errors=True)
    (RESULTS / "guests").mkdir(parents=True)
    settings = RESULTS / "settings"
    settings.write_text(SETTINGS)
    (RESULTS / "sitecustomize.py").write_text(SITE)
    os.environ.update(PYTHONPATH=str(RESULTS), COVERAGE_PROCESS_START=str(settings))
    status = suite.run(["host", "gcov"], ["--brief", *arguments])

    _report("module", _module_report())
    tool = sys.executable, "-m", "coverage"
    run(*tool, "combine", f"--rcfile={settings}")
    _report("server", run(*tool, "report", "-m", f"--rcfile={settings}", cwd=ROOT))
    return status
