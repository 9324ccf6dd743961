# SPDX-License-Identifier: MIT
"""Packages and make install, used from outside the checkout."""

import dataclasses
import re
import shutil

import pytest

import pages
from harness import build, kernels, network, qemu
from harness.guest import quote
from harness.shell import BUILD, ROOT, run, wait_for
from rig import Rig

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


# A machine that has just been set up: a user with sudo, and apt without a network.
NEW_MACHINE = """
    useradd -m -s /bin/bash alice
    echo 'alice ALL=NOPASSWD: ALL' >/etc/sudoers.d/alice
    echo guest >/etc/hostname; echo 127.0.0.1 localhost guest >/etc/hosts
    echo {bighost} bighost >>/etc/hosts
    rm -f /usr/sbin/policy-rc.d /var/lib/man-db/auto-update /etc/apt/sources.list
    for folder in /etc/apt/sources.list.d /etc/apt/apt.conf.d /var/lib/apt/lists; do
        mount -t tmpfs -o mode=755 empty $folder
    done
    echo 'APT::Get::Assume-Yes "true";' >/etc/apt/apt.conf.d/test
    # DKMS must find the make of run_dkms().
    echo 'DPkg::Path "/usr/local/bin:/usr/sbin:/usr/bin";' >>/etc/apt/apt.conf.d/test
"""
# The real package would hold the same files as the directory that this links to.
# depmod is slow when emulated, so the guest keeps only the modules that we need.
KERNEL_HEADERS = """
    release=$(uname -r); modules=/lib/modules/$release; all=$(readlink $modules)
    modprobe aesni-intel; rm $modules; mkdir -p $modules/kernel
    cp -r $all/kernel/crypto $all/kernel/lib $modules/kernel; cp $all/modules.* $modules
    mkdir -p /tmp/headers/DEBIAN /tmp/headers$modules /srv/apt; cd /srv/apt
    ln -s {headers} /tmp/headers$modules/build
    printf '%s\\n' "Package: linux-headers-$release" "Version: 1" "Architecture: all" \\
        "Maintainer: tests" "Description: headers" >/tmp/headers/DEBIAN/control
    dpkg-deb -Znone -b /tmp/headers headers.deb
    {{ cat /tmp/headers/DEBIAN/control; echo Filename: ./headers.deb
        echo SHA256: $(sha256sum <headers.deb | cut -c-64)
        stat -c 'Size: %s' headers.deb; }} >Packages
    echo 'deb [trusted=yes] file:/srv/apt ./' >/etc/apt/sources.list; apt-get update
"""
OURS = "/etc /etc/default /etc/systemd/system /etc/systemd/system/*.wants /usr/bin"
OURS += " /usr/include /usr/lib/x86_64-linux-gnu /usr/share /usr/share/doc /usr/src"
OURS += " /var/lib /var/lib/private /var/lib/dkms /lib/modules/*/updates/dkms"
OURS += " /sys/module /home/alice/netmalloc.key"


def as_alice(script):
    """She logs in, and the script stops at the first command that fails."""
    return quote("su", "-", "alice", "-c", f"set -eo pipefail\n{script}")


def set_up_machines(client, bighost, port):
    network.connect_guests()
    script = NEW_MACHINE.format(bighost=network.GUESTS[1])
    for machine in client, bighost:
        machine.boot(systemd=script, megabytes=2048)
    for machine in client, bighost:
        machine.run("systemctl start multi-user.target")
    client.run("set -e" + KERNEL_HEADERS.format(headers=quote(client.kernel.headers)))
    # The client's firewall lets only ssh and the page's port through to bighost.
    rule = f"ip rule add to {network.GUESTS[1]}"
    client.run(f"{rule} prohibit && {rule} ipproto tcp dport 22 lookup main")
    client.run(f"{rule} ipproto tcp dport {port} lookup main")

    settings = "echo StrictHostKeyChecking accept-new >.ssh/config"
    keygen = f"ssh-keygen -qt ed25519 -N '' -f .ssh/id_ed25519; {settings}"
    key = client.run(as_alice(f"mkdir -m 700 .ssh; {keygen}; cat .ssh/*.pub"))
    bighost.run(as_alice(f"mkdir -m 700 .ssh; echo {quote(key)} >.ssh/authorized_keys"))
    bighost.run("mkdir -p /etc/dropbear; dropbear -R -s >/dev/null 2>&1")


@pytest.mark.guest(booted=False)
@pytest.mark.full
def test_two_machines_from_install_to_purge_as_the_manual_shows(rig, packages):
    """Only the compiler runs on the host, for "make deb" and for DKMS."""
    client, bighost = rig, rig.own(Rig(tap=1))
    bighost.begin(rig.kernel, booted=False)
    recipe = pages.section("docs/installing.md", "Two machines")
    set_up_machines(client, bighost, re.search(r"TCP port (\d+)", recipe)[1])
    modules = f"/lib/modules/{rig.kernel.release}"

    def follow(block):
        machine = {"# On the client": client, "# On bighost": bighost}
        return machine[block.splitlines()[0]].run(as_alice(block), 900)

    def server_log():
        return bighost.run("journalctl -o cat -u netmalloc-server")

    building, key, server, loading = pages.blocks(recipe, "sh")
    assert building.endswith("\nmake deb\n")
    follow(building.removesuffix("make deb\n"))
    for package in packages:
        shutil.copy(package, rig.guest.share)
    rig.run(as_alice(f"install -Dt build/deb {quote(rig.guest.share)}/*.deb"))
    follow(key)
    follow(server)
    wait_for(lambda: "listening on 0.0.0.0:" in server_log(), "the service", 100)
    output = run_dkms(rig, as_alice(loading), f"{modules}/build", rig.kernel.headers)
    assert re.search(r"ok +server +10.77.0.3:12345", output), output
    # When emulated, the link and the cipher are slow.
    assert not re.search("warning(?! +(round trip|rate))", output + server_log())
    assert bighost.run("grep -c ^OPTIONS /etc/default/netmalloc-server") == "1\n"
    assert rig.guest.read("/sys/module/netmalloc/parameters/encrypt") == "Y\n"

    pages.follow_the_tutorial(lambda script: rig.run(as_alice(script)))
    rig.run(as_alice("seq 2000000 >big.txt; sort big.txt >expected"))
    uses = pages.blocks((ROOT / "README.md").read_text(), "sh")
    assert len(uses) == 2
    for commands in uses:
        sent = rig.counter("pages_out")
        rig.run(as_alice(f"{commands}cmp sorted.txt expected; rm sorted.txt"), 900)
        assert rig.counter("pages_out") > sent

    rig.wait_until_empty()
    for block in pages.blocks(
        pages.section("docs/installing.md", "Uninstalling"), "sh"
    ):
        follow(block)
    for machine in client, bighost:
        left = f"find {OURS} -maxdepth 1 -name '*netmalloc*' 2>/dev/null; true"
        assert machine.run(left) == ""
    assert ":12345" not in bighost.run("ss -ltn")
    bighost.check_log()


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
    rig.run(f"modprobe -a gcm aesni-intel; rm {modules}; mkdir {modules}")
    rig.run(f"ln -s {quote(rig.kernel.headers)} {modules}/build; seq 20000 >/tmp/lines")
    output = rig.run(quote(ROOT / "run.sh", "--host", "/tmp/lines"), 900)
    assert output.count("the result is the same as that of sort") == 2
    assert "on the server 2, sent 4, fetched 4" in output
    assert "netmalloc" not in rig.guest.read("/proc/modules")
    assert "server.py" not in rig.run("ps -ef")
