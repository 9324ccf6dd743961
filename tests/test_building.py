# SPDX-License-Identifier: MIT
"""The Makefile: what it says to a kernel that we cannot serve, and uninstalling."""

import re
import shutil
import subprocess

import pytest

from harness import kernels
from harness.shell import ROOT, Failure, run


@pytest.mark.parametrize(
    "setting,sentence",
    [
        ("CONFIG_X86_64=", "runs only on x86-64"),
        ("CONFIG_PAGE_SHIFT=16", "needs pages of 4 KiB"),
        ("CONFIG_MEMCG=", "needs a kernel that was built with CONFIG_MEMCG"),
        ("CONFIG_LZO_COMPRESS=", "built with CONFIG_LZO_COMPRESS"),
    ],
)
def test_a_kernel_that_we_cannot_serve(tmp_path, setting, sentence):
    for name in "Kbuild", "VERSION":
        shutil.copy(ROOT / name, tmp_path)
    headers = kernels.get(kernels.usual()).headers
    with pytest.raises(Failure) as failure:
        run("make", "-C", headers, f"M={tmp_path}", setting, "modules")
    (said,) = re.findall(r"\*\*\* netmalloc .*", str(failure.value))
    assert sentence in said and "error:" not in str(failure.value)


def test_a_kernel_that_is_too_old(tmp_path):
    settings = "CONFIG_MODULES=y", "CONFIG_X86_64=y", f"srctree={tmp_path}", "src=."
    with pytest.raises(Failure, match="needs Linux 6.1 or later"):
        run("make", "-f", "Kbuild", *settings, cwd=ROOT)


def test_a_compiler_for_another_processor():
    with pytest.raises(
        Failure, match="only on x86-64, and this compiler is for aarch64"
    ):
        run("make", "user", "CC=clang --target=aarch64-linux-gnu", cwd=ROOT)


def test_make_uninstall_removes_all_that_is_ours_and_nothing_else(tmp_path):
    staged = tmp_path / "a root"
    places = f"DESTDIR={staged}", "PREFIX=/opt/far"
    run("make", "install-user", *places, cwd=ROOT)
    theirs = ["opt/far/share/netmalloc/pages", "opt/far/lib/libother.so"]
    theirs += ["lib/modules/6.1/updates/dkms/netmalloc.ko"]
    for name in *theirs, "lib/modules/6.1/updates/netmalloc.ko":
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).touch()

    def uninstall():
        command = "make", "uninstall", *places
        return subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stderr

    assert uninstall() == b""
    left = run("find", staged, "!", "-type", "d", "-printf", "%P\n")
    assert sorted(left.splitlines()) == sorted(theirs)
    assert not (staged / "opt/far/lib/netmalloc").exists()
    assert b"There is no netmalloc in" in uninstall()
