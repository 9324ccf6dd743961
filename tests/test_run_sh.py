# SPDX-License-Identifier: MIT
"""./run.sh as a user meets it."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pages
from harness import kernels, qemu, stage
from harness.apt import Apt
from harness.shell import ROOT, run, wait_for


@pytest.mark.skipif(qemu.has_kvm(), reason="with KVM nothing is emulated")
def test_a_users_guest_is_emulated_by_one_thread(tmp_path):
    command = [ROOT / "run.sh", "exec", "--", "sh", "-c", "nproc; read line; exit 7"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        assert process.stdout.readline() == "2\n"
        assert "tcg,thread=single" in run("ps", "-ww", "--ppid", str(process.pid), "-f")
    assert process.returncode == 7


def test_the_tutorial_in_a_guest(tmp_path):
    def in_a_guest(script):
        command = ROOT / "run.sh", "exec", "--", "bash", "-c", script
        done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True)
        assert not done.returncode, done.stdout + done.stderr
        return done.stdout

    pages.follow_the_tutorial(in_a_guest)


@pytest.mark.full
def test_the_demo_is_as_the_readme_shows():
    ((command, shown),) = pages.examples((ROOT / "README.md").read_text())
    pages.check_output(shown, run("sh", "-c", f"{command} 2>&1", cwd=ROOT))


def test_a_run_that_is_killed_leaves_no_worker(tmp_path):
    """This worker ignores the interrupt that it would get after five seconds."""
    pid, test = tmp_path / "pid", tmp_path / "test_slow.py"
    test.write_text(
        "import os, signal, time\ndef test_slow():\n"
        "    signal.signal(signal.SIGINT, signal.SIG_IGN)\n"
        f"    os.symlink(f'/proc/{{os.getpid()}}/cwd', '{pid}'); time.sleep(60)"
    )
    command = [sys.executable, "-m", "pytest", "-pconftest", "-n1", test]
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": f"{ROOT}:{ROOT}/tests"}
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as process:
        wait_for(pid.exists, "the worker", 100)
        process.kill()
    wait_for(lambda: not pid.exists(), "the worker to end", 8)


def test_a_kernel_that_cannot_be_had_is_a_loud_skip(capsys, monkeypatch):
    offered = {kernels.usual(): "its headers"}
    monkeypatch.setattr(kernels, "_offered_here", lambda: offered)
    assert kernels.obtainable(["2.6", kernels.usual()]) == [kernels.usual()]
    assert "SKIPPED kernel 2.6: apt offers no Linux 2.6" in capsys.readouterr().err


def test_without_apt_it_says_how_to_go_on(tmp_path):
    for tool in "dirname", "readlink", "id":
        (tmp_path / tool).symlink_to(shutil.which(tool))
    environment = {"PATH": str(tmp_path)}
    done = subprocess.run(ROOT / "run.sh", env=environment, capture_output=True)
    assert done.returncode == 1 and b"jemalloc" in done.stderr
    assert b"then run 'make'" in done.stderr


@pytest.mark.parametrize(
    "owner,name,value",
    [(shutil, "which", lambda program: None), (sys, "version_info", (3, 10))],
    ids=["without apt", "Python 3.10"],
)
def test_exec_goes_on_without_the_python_package(capsys, owner, name, value):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        stage.prepare_python()
    assert capsys.readouterr().err.startswith("==> not building the Python package")


UBUNTU = {
    "linux-headers-generic": "linux-headers-6.8.0-45-generic",
    "linux-headers-generic-hwe-24.04": "linux-headers-6.14.0-33-generic",
    "linux-headers-6.8.0-45-generic": "linux-headers-6.8.0-45",
    "linux-headers-6.14.0-33-generic": "linux-hwe-6.14-headers-6.14.0-33",
    "linux-hwe-6.14-headers-6.14.0-33": "coreutils",
    "linux-image-6.14.0-33-generic": "kmod",
    "linux-modules-6.14.0-33-generic": "kmod",
    "linux-modules-extra-6.14.0-33-generic": "kmod",
}


def made_up_archive(tmp_path, packages):
    """Return the real apt, on these packages and what each depends on."""
    stanza = "Package: {}\nVersion: 1\nArchitecture: all\nDepends: {}\n\n"
    (tmp_path / "Packages").write_text(
        "".join(stanza.format(*p) for p in packages.items())
    )
    (tmp_path / "sources.list").write_text(f"deb [trusted=yes] file:{tmp_path} ./\n")
    (tmp_path / "lists/partial").mkdir(parents=True)
    places = {
        "Etc::SourceList": "sources.list",
        "Etc::SourceParts": "lists/partial",
        "State::Lists": "lists",
        "State::Status": "none",
        "Cache": "",
    }
    source = Apt(tuple(f"-oDir::{name}={tmp_path / to}" for name, to in places.items()))
    source.update()
    return source


@pytest.mark.parametrize(
    "lock", ["lists/lock", "lock-frontend", "lock", "archives/lock"]
)
def test_it_waits_for_another_apt(tmp_path, capsys, lock):
    source = made_up_archive(tmp_path, {})
    (tmp_path / "archives/partial").mkdir(parents=True, exist_ok=True)
    step = source.update if lock == "lists/lock" else lambda: source.install([])
    with ThreadPoolExecutor() as pool, (tmp_path / lock).open("w") as held:
        fcntl.lockf(held, fcntl.LOCK_EX)
        waiting = pool.submit(step)
        notice = f"waiting for another apt to give up {tmp_path / lock}"
        wait_for(lambda: notice in capsys.readouterr().err, "the notice")
        assert not waiting.done()
    waiting.result()


def test_ubuntus_package_names(tmp_path):
    source = made_up_archive(
        tmp_path, {**UBUNTU, "linux-image-6.8.0-45-generic": "kmod"}
    )
    found = kernels.offered(source, "24.04")
    assert sorted(found) == ["6.14", "6.8"]
    assert kernels.parts(source, found["6.14"]) == list(UBUNTU)[3:]


def test_a_metapackage_that_lags_behind_its_archive(tmp_path):
    packages = {
        "linux-headers-6.12.10+deb12-amd64": "linux-kbuild-6.12.10+deb12",
        "linux-kbuild-6.12.10+deb12": "libc6",
        "linux-image-6.12.10+deb12-amd64-unsigned": "kmod",
        "linux-headers-6.12-amd64": "linux-headers-6.12.9+deb12-amd64",
        "linux-image-6.12.9+deb12-amd64": "kmod",
        "linux-headers-6.12.11+deb12-amd64": "libc6",
        "linux-headers-6.12.11+deb12-rt-amd64": "libc6",
        "linux-image-6.12.11+deb12-rt-amd64": "kmod",
    }
    source = made_up_archive(tmp_path, packages)
    assert (
        kernels.parts(source, kernels.offered(source, "12")["6.12"]) == [*packages][:3]
    )


@pytest.mark.full
def test_frames_pass_between_two_guests():
    lines = run(ROOT / "run.sh", "frames").splitlines()
    for number in range(10):
        assert (
            f"frame {number}: 2073604 bytes, bright at column {100 * number}" in lines
        )
    stored, fetched = map(float, re.findall(r"[\d.]+", lines[-1]))
    assert "missed 0" in lines and 20.7 < stored < 22 and 0.3 < fetched < 2
