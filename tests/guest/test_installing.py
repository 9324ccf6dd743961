# SPDX-License-Identifier: MIT
"""Packages and make install, used from outside the checkout."""

import dataclasses
import shutil

import pytest

from harness import build, kernels, qemu
from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for

# They build with this machine's compiler, which cannot build for every kernel.
pytestmark = pytest.mark.guest(usual=True)
VERSION = (ROOT / "VERSION").read_text().strip()


def main_job(rig):
    """With nothing but what was installed: load, compile, page, unload."""
    shutil.copy(ROOT / "examples/two_pages.c", rig.guest.share)
    server = rig.guest.start("exec netmalloc-server -p 7000")
    server.expect(lambda: "data path" in server.err)
    assert "the data path is in C" in server.err
    output = rig.run(
        f"set -e; cd {quote(rig.guest.share)}; netmalloc load localhost:7000;"
        " cc two_pages.c $(pkg-config --cflags --libs netmalloc) -o /tmp/two_pages;"
        " /tmp/two_pages;"
        " seq 50000 | netmalloc run --local 256K -- sort -rn | sed -n 1p;"
        " netmalloc --version; netmalloc-server --version;"
        " cat /sys/module/netmalloc/version; pkg-config --modversion netmalloc-heap;"
        " netmalloc unload"
    )
    assert (
        'read  "page 3"   local 2, on the server 2, sent 4, fetched 4\n50000\n'
        in output
    )
    assert output.count(VERSION) == 4
    server.signal(15)
    server.check()


MAKE_ON_THE_HOST = """#!/bin/sh
case "$*" in *" modules") ;; *) exec /usr/bin/make "$@" ;; esac
cp -a . {share}/tree && printf '%s\\n' "$PWD" "$@" >{share}/arguments
touch {share}/asked
until [ -e {share}/answered ]; do sleep 0.5; done
cp {share}/tree/*.ko .
"""


def run_dkms(rig, command, guest_headers, headers):
    """An emulated compiler takes twenty minutes, so there the host runs make."""
    if qemu.has_kvm():
        return rig.run(command, 900)
    share = rig.guest.share
    (share / "make").write_text(MAKE_ON_THE_HOST.format(share=quote(share)))
    process = rig.guest.start(f"install {quote(share)}/make /usr/local/bin; {command}")
    wait_for(
        lambda: (share / "asked").exists() or process.status is not None, "make", 900
    )
    if process.status is None:
        text = (share / "arguments").read_text()
        text = text.replace(text.splitlines()[0], str(share / "tree"))
        tree, *arguments = text.replace(guest_headers, str(headers)).splitlines()
        run("make", *arguments, cwd=tree)
        (share / "answered").touch()
    return process.check(900)


@pytest.fixture(scope="module")
def packages():
    run("make", "deb", cwd=ROOT)
    return sorted(
        path for path in (BUILD / "deb").glob("*.deb") if "dbgsym" not in path.name
    )


@pytest.mark.full
def test_the_packages_are_lintian_clean(packages):
    assert len(packages) == 7
    assert run("lintian", "--fail-on", "error,warning", *packages) == ""


@pytest.mark.guest(megabytes=2048)
@pytest.mark.full
def test_the_packages(rig, packages):
    rig.unload()
    kernel = kernels.get((kernels.obtainable(["6.1"]) or [rig.kernel.name])[0])
    other, release = kernel.headers, kernel.release
    modules = f"/lib/modules/{release}"
    for package in packages:
        shutil.copy(package, rig.guest.share)
    rig.install_module()
    rig.run(f"mkdir -p {modules}; ln -sfn {quote(other)} {modules}/build")
    install = f"cd {quote(rig.guest.share)}; dpkg --no-triggers -i *.deb && ldconfig"
    install += f" && dkms install netmalloc/{VERSION} -k {release}"
    run_dkms(rig, install, f"{modules}/build", other)
    built = rig.run(f"modinfo -F vermagic {modules}/updates/dkms/netmalloc.ko")
    assert built.startswith(release)

    main_job(rig)
    assert "netmalloc_heap" in rig.run("ls /usr/share/man/man3/netmalloc_heap_of.3*")
    rig.run(
        "dpkg --no-triggers --purge " + quote(*(p.name.split("_")[0] for p in packages))
    )
    left = "/usr/bin /usr/share /usr/src /usr/include /usr/lib/x86_64-linux-gnu"
    left += f" /var/lib/dkms /etc/default {modules}/updates/dkms"
    assert (
        rig.run(f"find {left} -maxdepth 1 -name '*netmalloc*' 2>/dev/null; true") == ""
    )


@pytest.mark.guest(fresh=True)
def test_make_install_user_and_uninstall(rig):
    rig.unload()
    staged = rig.guest.share / "staged"
    run("make", "install-user", f"DESTDIR={staged}", cwd=ROOT)
    rig.run(f"cp -a {quote(staged)}/usr/local /usr && ldconfig")
    rig.install_module()
    main_job(rig)

    uninstall = quote("make", "-C", ROOT, "uninstall")
    rig.run("netmalloc load local")
    refused = rig.guest.attempt(uninstall)
    assert refused.status and "'sudo netmalloc unload' first" in refused.err
    rig.run(f"netmalloc unload && {uninstall}")
    assert "not found" in rig.guest.attempt("modprobe netmalloc server=local").err
    assert not rig.run("grep netmalloc /lib/modules/$(uname -r)/modules.dep; true")
    assert "netmalloc" not in rig.run("ldconfig -p; ls /usr/local/bin")


@pytest.mark.guest(fresh=True)
@pytest.mark.full
def test_make_install_from_a_clone(rig, tmp_path):
    run("git", "clone", f"file://{ROOT}", tmp_path / "clone")
    rig.unload()
    staged = rig.guest.share / "staged"
    places = f"DESTDIR={staged}", f"KDIR={rig.kernel.headers}"
    run("make", "-j2", "install", *places, cwd=tmp_path / "clone")
    shutil.rmtree(tmp_path / "clone")
    rig.run(f"cp -a {quote(staged)}/usr/local /usr && ldconfig")
    rig.install_module(next(staged.glob("lib/modules/*/updates/netmalloc.ko")))
    main_job(rig)


@pytest.mark.guest(loaded=False, fresh=True)
@pytest.mark.full
def test_run_sh_on_the_machines_own_kernel(rig):
    # An emulated compiler takes twenty minutes, so its make finds the work done.
    build.module(dataclasses.replace(rig.kernel, name=rig.kernel.release))
    modules = f"/lib/modules/{rig.kernel.release}"
    rig.run(f"rm {modules}; mkdir {modules}")
    rig.run(f"ln -s {quote(rig.kernel.headers)} {modules}/build; seq 20000 >/tmp/lines")
    output = rig.run(quote(ROOT / "run.sh", "--host", "/tmp/lines"), 900)
    assert output.count("the result is the same as that of sort") == 2
    assert "on the server 2, sent 4, fetched 4" in output
    assert "netmalloc" not in rig.guest.read("/proc/modules")
    assert "server.py" not in rig.run("ps -ef")
