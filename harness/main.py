# SPDX-License-Identifier: MIT
"""The command line of run.sh."""

import argparse
import contextlib
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench import main as bench

from . import coverage, demo, frames, lint, packages, soak, stage, suite
from .cluster import Cluster
from .guest import quote
from .shell import BUILD, ROOT, Failure, say

USAGE = """\
./run.sh [OPTIONS] [FILE]       sort FILE on far memory
./run.sh [OPTIONS] exec -- CMD  run CMD with the module loaded
./run.sh [--kernel K] frames    pass frames between two guests through a topic
./run.sh test [--full | --brief] [--kernel K]... [-k PATTERN | pytest options]
./run.sh coverage [pytest options]
./run.sh bench [--runs N] [SECTION]...
./run.sh soak [--boots N] [--parallel] [--without-module]
./run.sh lint

--host      use this machine's own kernel instead of a guest's
--kernel K  a series that apt offers, such as 6.1 or 6.12 (the default);
            newest, from Debian's backports; or debug. For test also host,
            which stands for the tests that need no guest
--cluster   keep the pages in a Redis Cluster of three primaries and three
            replicas
--debug     the same as --kernel debug
--full      run every test on every kernel, as before a release
--brief     leave out the slow tests, and on kernels other than the usual one
            also the tests that do not depend on the kernel
"""


def _kernel_name(text: str) -> str:
    if not re.fullmatch(r"\d+\.\d+|newest|debug|host", text):
        raise argparse.ArgumentTypeError("give a series such as 6.12, newest or debug")
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("run.sh", add_help=False, allow_abbrev=False)
    parser.usage = "see ./run.sh --help"
    add = parser.add_argument
    add("-h", "--help", action="store_true")
    add("--version", action="store_true")
    add("--host", action="store_true")
    add("--cluster", action="store_true")
    add("--kernel", action="append", type=_kernel_name, default=[])
    add("--debug", action="append_const", const="debug", dest="kernel")
    return parser


@contextlib.contextmanager
def _stage(
    given: argparse.Namespace, share: Path, with_input: bool = False
) -> Iterator[stage.Runner]:
    if given.kernel == ["host"] or len(given.kernel) > 1:
        raise Failure("give one --kernel that a guest can run, or --host")
    if given.cluster:
        packages.require(packages.REDIS)
    kernel = None if given.host else stage.prepare_guest(next(iter(given.kernel), None))
    with contextlib.ExitStack() as stack:
        options = []
        if given.cluster:
            say("starting a Redis Cluster of three primaries and three replicas")
            cluster = Cluster()
            stack.callback(cluster.stop)
            options = ["--store", cluster.url, "--replicas", "1"]
        yield stack.enter_context(
            stage.in_guest(kernel, share, *options, with_input=with_input)
            if kernel
            else stage.on_host(*options)
        )


def _exec(given: argparse.Namespace, command: list[str]) -> int:
    if not command:
        raise Failure("exec needs a command: ./run.sh exec -- CMD")
    here = Path.cwd()
    stage.prepare_python()
    with tempfile.TemporaryDirectory() as spare:
        share = here if here != Path("/") else Path(spare)
        with _stage(given, share, with_input=True) as runner:
            # The command, Python and the C compiler find our build as if installed.
            places = quote(
                f"PYTHONPATH={BUILD / 'python'}",
                f"CPATH={ROOT / 'include'}",
                f"LIBRARY_PATH={BUILD}",
                f"LD_RUN_PATH={BUILD}",
            )
            export = f'export PATH={quote(BUILD)}:"$PATH" {places}'
            return runner(f"cd {quote(here)} && {export} && exec {quote(*command)}")


def _demo(given: argparse.Namespace, words: list[str]) -> int:
    if len(words) > 1 or words and words[0].startswith("-"):
        raise Failure(f"unexpected {quote(*words)}; see ./run.sh --help")
    with tempfile.TemporaryDirectory(prefix="netmalloc-demo-") as directory:
        work = Path(directory)
        demo.prepare(work, Path(words[0]) if words else None)
        with _stage(given, work) as runner:
            demo.show(runner, work)
    return 0


def _dispatch(arguments: list[str]) -> int:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    if "exec" in arguments[:split] and split == len(arguments):
        split = arguments.index("exec") + 1
    given, words = _parser().parse_known_args(arguments[:split])
    words += arguments[split:][arguments[split:][:1] == ["--"] :]

    if given.help or given.version:
        print(USAGE if given.help else (ROOT / "VERSION").read_text(), end="")
        return 0
    command_name = words[0] if words else ""
    if given.host and command_name in ("test", "coverage", "bench", "soak", "frames"):
        raise Failure(f"{command_name} runs only in guests; leave out --host")
    if command_name == "test":
        return suite.run(given.kernel, words[1:])
    if command_name == "coverage":
        if given.kernel:
            raise Failure("coverage has a kernel of its own; leave out --kernel")
        return coverage.run_tests(words[1:])
    if command_name == "bench":
        return bench.run(words[1:])
    if command_name == "soak":
        return soak.run(next(iter(given.kernel), None), words[1:])
    if command_name == "frames":
        if words[1:] or given.cluster or given.kernel[1:] or "host" in given.kernel:
            raise Failure("frames takes only one --kernel, which a guest can run")
        return frames.run(next(iter(given.kernel), None))
    if command_name == "lint":
        return lint.run_all()
    if command_name == "exec":
        return _exec(given, words[1:])
    return _demo(given, words)


def main() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        return _dispatch(sys.argv[1:])
    except Failure as failure:
        print(f"run.sh: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
