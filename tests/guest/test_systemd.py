# SPDX-License-Identifier: MIT
"""The services and run --all under a real systemd, from boot to shutdown."""

import re

import pytest

from harness import runtimes
from harness.guest import quote
from harness.shell import BUILD, ROOT, wait_for
from rig import NETMALLOC, PROGRAMS

pytestmark = pytest.mark.guest(booted=False)
UNIT = ROOT / "debian/netmalloc.netmalloc-swap.service"
OPTIONS = "systemd.default_standard_output=journal+console systemd.show_status=error"
SETTINGS = "/etc/default/netmalloc-server"
RESTART = "systemctl restart netmalloc-server"
STRAGGLER = "sleep 1000 >/dev/null 2>&1 &"


def boot(rig, server, service="enable", more_settings=""):
    settings = f'LOAD="--module {rig.module} {server} timeout=5"\nSIZE=256M\n'
    settings += more_settings
    script = f"""
        ln -s {quote(NETMALLOC)} /usr/bin/netmalloc
        printf %s {quote(settings)} >/etc/default/netmalloc-swap
        cp {quote(UNIT)} /etc/systemd/system/netmalloc-swap.service
        systemctl --root=/ {service} netmalloc-swap
        useradd -m tester
        # The checkout may lie in a private directory. Only the guest sees this.
        {quote("chmod", "o+x", ROOT, *ROOT.parents)}
    """
    rig.boot(boot_options=OPTIONS, systemd=script)
    rig.run("systemctl start multi-user.target", 200)


def ask(rig, question):
    return rig.guest.attempt(f"systemctl {question}").out.strip()


def wait_for_swap(rig):
    wait_for(lambda: "netmalloc" in rig.guest.read("/proc/swaps"), "swap", 100)


def swap_a_file(rig):
    rig.run("netmalloc run --all --local 4M -- head -c 16M /dev/urandom >/dev/shm/f")
    assert rig.counter("swap_stored") > 3000


def start_a_job_that_outlasts_the_network(rig):
    """It is above its budget, and checks its memory when it is stopped."""
    steps = "echo map 3000; echo fill 0 3000 1; read x </run/go; echo check 0 3000 1"
    script = f"({steps}) | {quote(PROGRAMS / 'memory_driver')} | sed -u 's/^/job: /'"
    stop = "/bin/sh -c 'echo >/run/go; tail --pid=$MAINPID -s0.1 -f /dev/null'"
    settings = "-pDelegate=yes", "-pBefore=link.service", f"-pExecStop={stop}"
    command = "netmalloc", "run", "--all", "--local", "4M", "sh", "-c", script
    rig.run(f"mkfifo /run/go; {quote('systemd-run', *settings, *command)}")
    wait_for(lambda: rig.guest.console().count("job: ok") == 2, "the job", 100)


def shuts_down_cleanly(rig):
    order = "netmalloc: swap is off\r?\n.*the link is down.*job: ok"
    assert re.search(order, shut_down(rig), re.S)


def stragglers(rig):
    return rig.guest.attempt("pgrep -fx 'sleep 1000'").out.split()


def stopping_ends_the_job(rig, unit):
    wait_for(lambda: stragglers(rig), "the job's child", 100)
    rig.run(f"systemctl stop {unit}")
    wait_for(lambda: not stragglers(rig), "the job's child to end", 60)


def shut_down(rig):
    guest = rig.guest
    guest.start("systemctl reboot")
    wait_for(lambda: guest.dead, "the shutdown", 200)
    console = guest.console()
    rig.pull_the_plug()
    assert "reboot: Restarting system" in console, console
    assert not re.search("BUG|WARNING|Oops|timed out. (Kill|Terminat)", console)
    return console


def install_the_server(rig):
    unit = ROOT / "debian/netmalloc-server.service"
    built = ROOT / "VERSION", BUILD / "server/fast-table.so"
    rig.run(
        f"set -e; cp {quote(unit)} /etc/systemd/system;"
        f" cp -r {quote(ROOT)}/server /opt;"
        f" cp {quote(*built)} /opt/server/net*;"
        " ln -s /opt/server/server.py /usr/bin/netmalloc-server;"
        " systemctl daemon-reload"
    )


def start_the_server(rig, store):
    rig.run(f"echo OPTIONS=--store={store} >{SETTINGS}; {RESTART}")


def the_server_outwaits_its_redis(rig):
    install_the_server(rig)
    start_the_server(rig, "redis://127.0.0.1:7001")
    restarts = "show -P NRestarts netmalloc-server"
    wait_for(lambda: int(ask(rig, restarts)) >= 1, "another try", 100)
    assert ask(rig, "show -P StartLimitIntervalUSec netmalloc-server") == "0"
    options = "OPTIONS=--store=file:/var/lib/netmalloc/pages"
    rig.run(f"echo {options} >/etc/default/netmalloc-server")
    started = "/var/lib/netmalloc/pages' with 0 pages; the data path is in C"
    wait_for(lambda: started in rig.guest.console(), "the server", 100)


def test_an_ordinary_user_and_a_clean_shutdown(rig):
    server = rig.new_server()
    boot(rig, server.address)
    wait_for_swap(rig)

    script = f"""
        cat /proc/self/cgroup; read go
        netmalloc run --all --stats --local 8M -- {runtimes.COMMANDS["C"]} 24
        netmalloc run --all -- sh -c 'cd /sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)
            cat ../memory.max ../pids.max; pwd; exit 7'
        echo $?; read go
        systemd-run -q --user --slice tools -u tool \\
            netmalloc run --all -- sh -c '{STRAGGLER} wait'
        read go; systemctl --user stop tool; read go
        netmalloc run --all -- sh -c '{STRAGGLER}'; read go
    """
    login = rig.guest.start(quote("su", "-", "tester", "-c", script))
    login.expect(lambda: login.out)
    (session,) = re.findall(r"session-\w+\.scope", login.out)
    rig.run(f"systemctl set-property --runtime {session} MemoryMax=20M TasksMax=40")
    login.write("go\n")
    login.expect(lambda: re.search(r"\n(7|1\d\d)\n", login.out))
    assert login.out.endswith("\n7\n"), login.err
    _, answer, memory, tasks, cgroup, _ = login.out.splitlines(True)
    assert answer == runtimes.answer(24) and "/user@" in cgroup
    assert int(memory) <= 20 << 20 and int(tasks) == 40
    assert 16 < float(re.search(r"sent ([\d.]+)M", login.err)[1]) < 60
    assert not rig.run("find /sys/fs/cgroup -name 'netmalloc-??????' 2>&-; true")

    # A user's own service, and root in a unit of that user's, as under sudo.
    login.write("go\n")
    (pid,) = wait_for(lambda: stragglers(rig), "the job's child", 100)
    manager, ours = rig.guest.read(f"/proc/{pid}/cgroup")[3:].split("/tools.slice/")
    assert re.match(r"netmalloc-.*\.scope/", ours)
    enter = f"echo $$ >/sys/fs/cgroup{manager}/tools.slice/tool.service/cgroup.procs"
    roots = rig.run(f"{enter}; netmalloc run --all -- cat /proc/self/cgroup")
    assert re.match(r"0::/user.slice/user-\d+.slice/netmalloc-.*\.scope/", roots)
    login.write("go\n")
    wait_for(lambda: not stragglers(rig), "the job's child to end", 60)

    login.write("go\n")
    stopping_ends_the_job(rig, session)

    swap_a_file(rig)
    start_a_job_that_outlasts_the_network(rig)
    shuts_down_cleanly(rig)


def test_jobs_in_units_and_swap_that_was_turned_on_by_hand(rig):
    server = rig.new_server()
    boot(rig, server.address, service="disable")
    rig.run(f"netmalloc load --module {quote(rig.module)} {server.address}")
    assert "systemd" not in rig.guest.attempt("netmalloc swap on 256M").err

    def job_in(options, script, local="64M"):
        command = f"netmalloc run --all --local {local} -- sh -c {quote(script)}"
        return rig.guest.start(f"systemd-run -q {options} {command}")

    refused = job_in("-P -u plain", "echo ran").wait()
    assert refused.status == 125 and not refused.out
    assert re.search("would leave plain.service.*Delegate=yes", refused.err)
    for setting in "IPAddressDeny=any", "DevicePolicy=closed":
        refused = job_in(f"--scope -p {setting}", "echo ran").wait()
        assert refused.status == 125 and not refused.out
        assert re.search(f"escape the {setting.split('=')[0]}=.*Delegate", refused.err)

    script = "cat /proc/self/cgroup; head -c1 /dev/vda;"
    script += f" bash -c 'echo >/dev/udp/{server.host}/{server.port}'; {STRAGGLER} wait"
    limits = "-pIPAddressDeny=any -pDevicePolicy=closed -pExecStop=/bin/true"
    service = job_in(f"-P -u held -pDelegate=yes {limits}", script)
    stopping_ends_the_job(rig, "held")
    assert re.fullmatch(r"0::.*/held.service/netmalloc-\w+/job\n", service.wait().out)
    assert service.err.count("Operation not permitted") == 2

    # A scope, as of a login, gives its limits to ours.
    script = "cat /sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)/../memory.high"
    assert job_in("--scope -pMemoryHigh=20M", script).check() == f"{20 << 20}\n"
    # --local auto stays within half of that, and the clean-up goes back to it.
    script = "cd /sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)/..; pwd;"
    script += f" sleep 1; cat memory.high; {STRAGGLER}"
    scope = job_in("--scope -u login -pMemoryHigh=20M", script, "auto")
    cgroup, high = scope.check().split()
    assert 4 << 20 <= int(high) <= 10 << 20

    def has_its_first_limit():
        return rig.guest.read(f"{cgroup}/memory.high") == f"{10 << 20}\n"

    wait_for(has_its_first_limit, "the monitor")
    stopping_ends_the_job(rig, "login.scope")
    wait_for(lambda: not ask(rig, "--no-legend list-units netmalloc-*.scope"), "ours")

    rig.run("systemctl daemon-reload")
    start_a_job_that_outlasts_the_network(rig)
    shuts_down_cleanly(rig)


@pytest.mark.full
def test_the_server_is_away_at_boot_and_at_shutdown(rig):
    server = rig.new_server()
    server.stop()
    boot(rig, server.address, more_settings="PRIORITY=7\n")
    assert "netmalloc" not in rig.guest.read("/proc/swaps")
    server = rig.new_server(port=server.port)
    wait_for_swap(rig)
    assert rig.guest.read("/proc/swaps").split()[-1] == "7"
    the_server_outwaits_its_redis(rig)
    swap_a_file(rig)
    server.stop()
    rig.guest.start("cksum /dev/shm/f")  # it waits, and not even SIGKILL ends it
    assert "reads failed" in shut_down(rig)


@pytest.mark.guest(usual=True)
def test_the_service_keeps_its_pages_and_finds_its_key(rig):
    boot(rig, rig.server.address, service="disable")
    install_the_server(rig)
    rig.run(quote("cp", ROOT / "debian/netmalloc-server.default", SETTINGS))
    rig.allow_log("no answer for|is back|it wants a key")

    def says(command, pattern):
        def log():
            return rig.run("journalctl -o cat -u netmalloc-server")

        before = len(log())
        rig.guest.attempt(command)
        wait_for(lambda: re.search(pattern, log()[before:]), pattern, 100)
        return log()[before:]

    says(RESTART, "with 0 pages")
    rig.load_defaults(server="127.0.0.1:12345")
    key = "/etc/netmalloc.key"
    says(f"umask 22; echo 0123456789abcdef >{key}; {RESTART}", f"{key}.*chmod 600")
    says(f"chmod 600 {key}", "with 0 pages")
    assert rig.try_load(server="127.0.0.1:12345").status
    rig.load_defaults(server="127.0.0.1:12345", key_file=key)
    driver = rig.stored_driver(100)
    assert "lose" not in says(RESTART, "with 100 pages")
    driver.do("check 0 100 1")

    # Neither of these mistakes is taken in silence, and neither loses a page.
    says(f"echo OPTIONS=--capacity=1X >>{SETTINGS}; {RESTART}", "not a size")
    says(f"echo OPTIONS=--key-file={key} >>{SETTINGS}", "OPTIONS more than once")
    driver.tell("check 0 100 1")
    says(f"sed -i /1X/d {SETTINGS}", "with 100 pages")
    assert driver.answer() == "ok"
    says("systemctl stop netmalloc-server", "this stop loses 100 pages of 1 client")
    rig.end_processes()
    rig.unload()


@pytest.mark.guest(usual=True)
def test_a_shutdown_does_not_wait_for_a_program_that_waits_for_the_store(rig):
    rig.new_server()
    proxy = rig.new_proxy()
    boot(rig, rig.server.address, service="disable")
    rig.load_defaults(server=proxy.address)
    rig.run("netmalloc swap on 64M")
    driver = rig.stored_driver(10)
    proxy.flowing.clear()
    driver.tell("check 0 10 1")
    assert driver.answer(1) is None
    assert "swap is off" in shut_down(rig)


@pytest.mark.full
@pytest.mark.guest(usual=True)
def test_the_service_keeps_its_file_or_refuses_it(rig):
    boot(rig, rig.server.address, service="disable")
    install_the_server(rig)
    rig.run(
        "set -e; mkdir /mnt/ssd; mkfs.ext4 -q /dev/vda; modprobe ext4;"
        " mount /dev/vda /mnt/ssd"
    )
    rig.run("chmod 1777 /mnt/ssd /tmp")
    for place in "/dev/shm", "/tmp", "/mnt/ssd":
        start_the_server(rig, f"{place}/pages")
        said = f"'{place}/pages'.*"
        line = wait_for(
            lambda: re.search(said + "\n", rig.guest.console()), place, 100
        )[0]
        assert "DynamicUser=" in line and "/var/lib/private/netmalloc" in line
    rig.run("systemctl stop netmalloc-server")

    rig.allow_log("no answer for|is back")
    manual = (ROOT / "docs/server.md").read_text()
    for mount in re.findall(r"^sudo (mkdir -p .*)\nsudo (mount .*)", manual, re.M):
        starts = rig.guest.console().count("the data path is in C")
        rig.run(" && ".join(mount))
        start_the_server(rig, "/var/lib/netmalloc/pages")
        wait_for(
            lambda: rig.guest.console().count("the data path is in C") > starts,
            "it",
            100,
        )
        rig.load(server="127.0.0.1:12345", timeout=0)
        driver = rig.stored_driver(100)
        rig.run("systemctl restart netmalloc-server")
        driver.do("check 0 100 1")
        rig.end_processes()
        rig.unload()
        rig.run("systemctl stop netmalloc-server; umount /var/lib/private/netmalloc")
    assert rig.run("find /mnt/ssd /var/lib/private -name pages").count("/mnt/ssd") == 1
    assert rig.guest.console().count("with 100 pages") == 1
