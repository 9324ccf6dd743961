# SPDX-License-Identifier: MIT
"""./run.sh lint: every linter, on every file that git knows."""

import os
import re
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import build, kernels, layers, packages
from .shell import BUILD, ROOT, Failure, run, say

KERNEL_CODE = ("module/", "examples/backend/", "harness/int3/")
ALSO_IN_THE_COMMAND = "module/pager/policy/sizer."
# The table of counters is a list macro, which cannot be put in parentheses.
CHECKPATCH_IGNORES = "COMPLEX_MACRO"


def _files(*patterns: str) -> list[str]:
    listing = run("git", "ls-files", "-coz", "--exclude-standard", *patterns, cwd=ROOT)
    return [name for name in listing.split("\0") if (ROOT / name).is_file()]


def _spdx() -> None:
    sources = _files("*.[chS]", "*.cc", "*.py*", "*.sh", "*.mk", "*Makefile", "*Kbuild")
    for name in sources:
        kernel = name.startswith(KERNEL_CODE) or name == "Kbuild"
        kernel &= not name.startswith(ALSO_IN_THE_COMMAND)
        line = f"SPDX-License-Identifier: {'GPL-2.0' if kernel else 'MIT'}"
        if line not in (ROOT / name).read_text()[:200]:
            raise Failure(f"{name} lacks '{line}'")


def _python() -> None:
    files = _files("*.py", "*.pyi")
    run(sys.executable, "-m", "black", "--check", *files, cwd=ROOT)
    run(sys.executable, "-m", "flake8", *files, cwd=ROOT)
    source = [name for name in files if not name.startswith("tests/")]
    run(sys.executable, "-m", "mypy", "--strict", *source, cwd=ROOT)


def _layout() -> None:
    run("clang-format", "-n", "-Werror", *_files("*.[ch]", "*.cc"), cwd=ROOT)
    run("shellcheck", *_files("*.sh", "*.bash", ".ci/*"), cwd=ROOT)
    layers.check_includes(ROOT / "module")


def _strict_build(kernel: kernels.Kernel) -> Path:
    """Sparse is too old for the newest kernel's headers."""
    tree = build.module_dir(kernel.name)
    log = tree / "sparse"
    log.unlink(missing_ok=True)
    sparse = [] if kernel.has_own_tools else ["C=2", f"CHECK=sparse 2>>{log}"]
    build.module(kernel, *sparse)
    # The kernel's own headers have findings too.
    findings = log.read_text() if sparse else ""
    ours = re.findall(rf"^{re.escape(str(tree))}.*(?:warning|error):.*", findings, re.M)
    if ours:
        raise Failure("\n".join(ours))
    return tree


def _kernel_code() -> None:
    files = [name for name in _files("*.[ch]") if name.startswith(KERNEL_CODE)]
    checkpatch = kernels.source() / "scripts/checkpatch.pl"
    options = [
        "--no-tree",
        "--quiet",
        "--terse",
        "--no-summary",
        "--show-types",
        "--file",
    ]
    run(checkpatch, *options, "--ignore", CHECKPATCH_IGNORES, *files, cwd=ROOT)
    for name in kernels.obtainable([kernels.usual(), *kernels.TESTED]):
        tree = _strict_build(kernels.get(name))
        objects = [(tree / file).with_suffix(".o") for file in _files("module/*.c")]
        layers.check_calls([path for path in objects if path.stem != "probes"])


def _user_code() -> None:
    selftests = kernels.source() / "tools/testing/selftests"
    targets = "user", "python", "tests", "bench-programs"
    run("make", "-B", *targets, f"KSELFTEST={selftests}", cwd=ROOT)
    library = _files("userlib/*.c")
    layers.check_calls([(BUILD / name).with_suffix(".o") for name in library])
    flags = ["-D_GNU_SOURCE", "-Iinclude", "-Iuserlib", "-Itests", "-Iserver/native"]
    flags += ["-iquotecli"]
    flags += [f"-iquotemodule/{pure}" for pure in ("areas", "net", "pager/policy")]
    others = selftests, BUILD / "bench/topics", *Path("/usr/include").glob("iceoryx/v*")
    flags += [f"-isystem{path}" for path in (*others, sysconfig.get_path("include"))]
    flags += [f'-DNETMALLOC_{name}=""' for name in ("VERSION", "LIBDIR", "DATADIR")]
    findings = []
    for name in _files("*.c"):
        shim = ["-Itests/unit/shim"] if name.startswith("tests/unit/") else []
        try:
            if not name.startswith(KERNEL_CODE):
                run("clang-tidy", "--quiet", name, "--", *flags, *shim, cwd=ROOT)
        except Failure as failure:
            findings += re.findall(r".*error: .*", str(failure)) or [str(failure)]
    if findings:
        raise Failure("\n".join(findings))


def run_all() -> int:
    packages.require(f"{packages.LINT} {packages.TEST}")
    kernels.source()
    os.environ["WERROR"] = "1"
    say("running the linters")
    checks = [_kernel_code, _user_code, _python, _layout, _spdx]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = [pool.submit(check) for check in checks]
    failures = [failure for outcome in outcomes if (failure := outcome.exception())]
    for failure in failures:
        print(failure, file=sys.stderr)
    say("the linters found something" if failures else "the linters found nothing")
    return 1 if failures else 0
