# SPDX-License-Identifier: MIT
"""The Python package: each way to install it, and what needs more than one process.

The tests of its calls are in tests/python/, and run inside the guest.
"""

import json
import re
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

from harness import debian
from harness.apt import Unavailable
from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for
from rig import LONG_TIMEOUT, NETMALLOC

pytestmark = pytest.mark.guest(usual=True)
VERSION = (ROOT / "VERSION").read_text().strip()
EXAMPLE_OUTPUT = f"""the table takes 32 MiB
pages in the store: 8192
the sum is {sum(range(4 << 20))}
the subscriber got a row from 2048000 to 2050047
"""
PYTEST = (
    "-qc /dev/null --rootdir=. -pno:cacheprovider --assert=plain --tb=short".split()
)
# pip builds in its usual isolation, but gets setuptools from Debian and not an index.
PIP = "env PIP_NO_INDEX=1 PIP_FIND_LINKS=/usr/share/python-wheels ../venv/bin/pip"
VENV = "/usr/bin/python3 -m venv --system-site-packages ../venv"
COMMIT = "git init -q; git add .; git -c user.name=a -c user.email=a@b commit -qma"
RECIPES = {
    "pip": f"{VENV}; {PIP} install .",
    "git": f'{VENV}; {COMMIT}; {PIP} install "git+file://$PWD"',
    "deb": "make deb; cp build/deb/python3-netmalloc_*.deb ..",
}


@pytest.fixture(params=["this Debian", "the other Debian"])
def release(request):
    """The words that run a command there."""
    if request.param == "this Debian":
        return []
    try:
        return debian.inside(debian.other_release(), Path(tempfile.gettempdir()))
    except Unavailable as why:
        pytest.skip(f"no second Debian release: {why}")


def install(rig, release, how):
    """Build from a copy that is then deleted. Return a way to run Python there."""
    work = Path(tempfile.mkdtemp(dir=rig.guest.share))
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).split():
        if (ROOT / name).is_file():
            (work / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, work / "source" / name)
    run(*release, "sh", "-ec", f"cd {quote(work)}/source; {RECIPES[how]}")
    shutil.rmtree(work / "source")
    shutil.copytree(ROOT / "tests/python", work, dirs_exist_ok=True)
    shutil.copy(ROOT / "examples/far_arrays.py", work)

    def there(command):
        return rig.run(quote(*release, "sh", "-c", f"cd {quote(work)}; {command}"), 900)

    if how == "deb":
        there("dpkg --no-triggers -i *.deb")
    program = "python3" if how == "deb" else "venv/bin/python"
    return lambda *words: there(quote(program, *words))


def test_every_call(rig, release):
    python = install(rig, release, "pip")
    code = """import os, sys, numpy, pytest
os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
print("NumPy", numpy.__version__, "on", open("/etc/debian_version").read())
sys.exit(pytest.main())"""
    output = python("-c", code, *PYTEST, "check_memory.py", "check_topics.py")
    assert int(re.search(r"^(\d+) passed", output, re.M)[1]) >= 70
    versions = re.search(r"NumPy (\d)\S+ on (\w+)", output).groups()
    assert versions not in [("2", "12"), ("1", "13")]


@pytest.mark.full
@pytest.mark.guest(fresh=True)
@pytest.mark.parametrize("how", RECIPES)
def test_each_way_to_install(rig, release, how):
    python = install(rig, release, how)
    assert python("far_arrays.py") == EXAMPLE_OUTPUT
    code = "import netmalloc, os; print(*os.listdir(*netmalloc.__path__))"
    assert {"py.typed", "_native.pyi"} <= {*python("-c", code).split()}
    if how != "deb":
        code = "import importlib.metadata as m; print(m.version('netmalloc'))"
        assert python("-c", code).strip() == VERSION


def test_run_sh_runs_the_example():
    command = "exec", "--", "python3", "examples/far_arrays.py"
    assert run(ROOT / "run.sh", *command, cwd=ROOT) == EXAMPLE_OUTPUT


def script(code, prefix=""):
    """Return a command for the package in build/. -S keeps NumPy off the path."""
    code = f"import netmalloc, json, sys\n{code}"
    python = quote("python3", *["-S"] * ("numpy" not in code), "-c", code)
    return f"export PYTHONPATH={quote(BUILD / 'python')}; exec {prefix} {python}"


FILL = """data = netmalloc.Buffer(4 << 20)
for at in range(0, len(data), 4096):
    memoryview(data)[at : at + 4096] = b"%015d\\n" % at * 256
print(json.dumps(netmalloc.stats()))"""


def test_the_defaults_are_those_of_netmalloc_run(rig):
    def stats(code, prefix=""):
        return json.loads(rig.run(script(code, prefix)))

    group, _ = rig.cgroup("200M")
    default = json.loads(rig.run(f"echo $$ >{group}/cgroup.procs; {script(FILL)}"))
    assert default["window"] == 100 << 8 and default["resident"] == 1024
    header = (ROOT / "include/netmalloc_ioctl.h").read_text()
    fields = header.split("struct netmalloc_stats {")[1].split("}")[0]
    assert [*default] == re.findall(r"__u64 (\w+);", fields)

    assert stats(f"netmalloc.set_window('2M')\n{FILL}")["compressed"] >= 256
    plain = stats(FILL, "env NETMALLOC_LOCAL=2M NETMALLOC_COMPRESS=0")
    assert plain["window"] == 512 and plain["compressed"] == 0 < plain["pages_out"]
    for name in "NETMALLOC_LOCAL", "NETMALLOC_COMPRESS":
        failed = rig.guest.attempt(script(FILL, f"env {name}=yes"))
        assert f"ValueError: {name}: " in failed.err


def test_an_automatic_window_shrinks(rig):
    code = f"""netmalloc.set_window("auto")
{FILL}
while netmalloc.stats()["window"] >= 1024:
    memoryview(data)[0] ^= 1"""
    assert json.loads(rig.run(script(code), 120))["window"] > 2


def test_under_netmalloc_run(rig):
    """jemalloc's blocks are far too, and must never be taken for the package's."""
    code = """import numpy
with netmalloc.far_arrays():
    arrays = [numpy.full(4096 * (n % 24) + 4080, n, "u1") for n in range(240)]
del arrays[::2]
for array in arrays:
    array.resize(70000, refcheck=False)
assert [array[4079] for array in arrays] == [*range(1, 240, 2)]
netmalloc.advise(arrays[0], "evict")
with netmalloc.Subscriber("a") as inbox:
    netmalloc.Publisher("a").send(arrays[0])
    assert inbox.take(0) == arrays[0].tobytes()
print(json.dumps(netmalloc.stats()))"""
    prefix = quote(NETMALLOC, "run", "--no-compress", "--local", "16M", "--")
    stats = json.loads(rig.run(script(code, prefix)))
    assert stats["window"] == 4096 and stats["compressed"] == 0 < stats["pages_out"]


def test_without_the_module_and_after_it_is_loaded_again(rig):
    code = """import errno
calls = netmalloc.stats, lambda: netmalloc.Buffer(1), lambda: netmalloc.Subscriber("a")
calls += lambda: netmalloc.Publisher("a"), lambda: netmalloc.advise(b"a", "evict")
for call in *calls, lambda: netmalloc.set_window("1M"):
    try:
        sys.exit(f"no error from {call()}")
    except OSError as error:
        assert error.errno == errno.ENOSYS and "sudo netmalloc load HOST" in str(error)
for step in range(3):
    input(f"ready {step}")
    step or netmalloc.set_window("3M")
    assert netmalloc.stats()["window"] == 768"""
    rig.unload()
    failed = rig.guest.attempt(
        script("import numpy; netmalloc.far_arrays().__enter__()")
    )
    assert "OSError: [Errno 38] the netmalloc module is not loaded" in failed.err
    process = rig.guest.start(script(code))
    for step in range(3):
        process.expect(lambda: f"ready {step}" in process.out or process.status)
        rig.load(topics="off")
        process.write("\n")
    process.check()
    assert "topics=off" in rig.guest.attempt(script("netmalloc.Publisher('a')")).err


@pytest.mark.parametrize("call", ["advise(data, 'evict')", "Subscriber('b')"])
def test_ctrl_c_ends_a_wait_for_a_silent_server(rig, call):
    """The interpreter goes on, and can exit, while the store has not answered."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, timeout=LONG_TIMEOUT)
    code = f"""connected = netmalloc.Subscriber("a")
{FILL}
input()
try:
    netmalloc.{call}
except KeyboardInterrupt:
    del data
    print("interrupted")"""
    process = rig.guest.start(script(code))
    process.expect(lambda: process.out or process.status)
    proxy.flowing.clear()
    process.write("\n")
    waits = f"cat /proc/{process.pid}/task/*/stack"
    wait_for(lambda: "[netmalloc]" in rig.run(waits), "a wait in the module")
    process.signal(signal.SIGINT)
    process.expect(lambda: "interrupted" in process.out or process.status, 60)
    proxy.flowing.set()
    assert process.check().endswith("interrupted\n")
