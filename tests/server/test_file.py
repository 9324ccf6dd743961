# SPDX-License-Identifier: MIT
"""--store file:PATH, through stops, kills, damage and a full disk."""

import contextlib
import gzip
import os
import re
import resource
import select
import signal
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from client import FULL, GET, OK, PAGE, PING, PUT, Client, page, pages
from harness.server import Server
from harness.shell import ROOT, Failure, run, wait_for

NAME = b"a client's name."
UNSANITIZED = pytest.mark.parametrize("form", ["C", "Python"], indirect=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "the pages"


@pytest.fixture
def start(own, path):
    def start(*options, at=path, **settings):
        return own(Server("127.0.0.1", f"--store=file:{at}", *options, **settings))

    return start


def stop(server):
    server.stop()
    assert server.process.returncode == 0, server.log()


def figure(server, file, name):
    text = Path(f"/proc/{server.process.pid}/{file}").read_text()
    return int(re.search(rf"^{name}:\s+(\d+)", text, re.M)[1])


@contextlib.contextmanager
def stalling(server, calls, log):
    """These system calls wait until the block ends."""
    command = "strace", "-fo", log, "-p", str(server.process.pid), f"-etrace={calls}"
    command += (f"-einject={calls}:delay_enter=100s",)
    with subprocess.Popen(command, stderr=subprocess.PIPE) as tracer:
        try:
            assert b"attached" in tracer.stderr.readline()
            yield lambda call: wait_for(lambda: re.search(call, log.read_text()), call)
        finally:
            tracer.kill()


def test_a_stop_loses_nothing(start, path, form):
    server = start("--capacity", "16M")
    client, other = Client(server, NAME), Client(server)
    client.fill(1, 1000)
    client.put(2, {2**64 - PAGE: page(7)}, tag=2**63)
    client.remove(1, 900 * PAGE, 100, tag=500)
    other.fill(1, 70, seed=5000)
    client.send(1, 3, 1, [0], b"half a page")
    stop(server)
    assert path.stat().st_mode & 0o777 == 0o600
    assert 971 * PAGE < path.stat().st_blocks * 512 < 1.1 * 971 * PAGE

    # With the capacity that it had, with more, and with less than it holds.
    for options, free in (
        ([], 4096 - 971),
        (["--capacity=32M"], 8192 - 971),
        (["--capacity=1M"], 0),
    ):
        server = start(*options)
        again = Client(server, NAME)
        assert (again.store, again.session) == (client.store, client.session)
        assert again.free == free and "with 971 pages" in server.log()
        newcomer = Client(server)
        assert newcomer.fill(1, 2000, seed=9000) == min(free, 2000)
        assert again.has(1, 900) and again.get(1, 900 * PAGE) is None
        assert again.put(2, {2**64 - PAGE: page(8)}, tag=5) == OK
        assert again.get(2, 2**64 - PAGE) == [page(7)] and again.get(3, 0) is None
        assert Client(server, other.name).has(1, 70, seed=5000)
        newcomer.remove(1, 0, 2000)
        stop(server)


@pytest.mark.parametrize("name", "HUP INT QUIT USR1 ALRM XCPU PWR RTMIN".split())
def test_any_polite_signal_is_a_clean_stop(start, name):
    server = start("--capacity", "1M", prefix=["env", "--default-signal"])
    Client(server, NAME).fill(1, 10)
    server.process.send_signal(getattr(signal, f"SIG{name}"))
    assert server.process.wait(30) == 0 and Client(start(), NAME).has(1, 10)


def test_a_signal_that_was_ignored_stays_ignored(start):
    server = start("--capacity", "1M", prefix=["env", "--ignore-signal=HUP,INT"])
    for number in signal.SIGHUP, signal.SIGINT:
        server.process.send_signal(number)
    with pytest.raises(subprocess.TimeoutExpired):
        server.process.wait(1)
    assert Client(server).call(PING) == OK


def test_closing_its_terminal_loses_nothing(start, path):
    server = start("--capacity", "1M")
    Client(server, NAME).fill(1, 10)
    stop(server)
    master, terminal = os.openpty()
    command = "env", "--default-signal", "setsid", "--ctty", sys.executable
    command += ROOT / "server/server.py", "-p0", f"--store=file:{path}"
    with subprocess.Popen(command, stdin=terminal, stderr=terminal) as process:
        os.close(terminal)
        with open(master) as screen:
            assert "listening" in screen.readline()
        assert process.wait(30) == 0
    assert Client(start(), NAME).has(1, 10)


def test_a_path_is_taken_as_a_file(own, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, spelling in enumerate([f"{tmp_path}/a:b", "./a:b"]):
        with Server("127.0.0.1", "--store", spelling, "--capacity=1M") as server:
            Client(server, NAME).fill(seed, 10, seed)
    client = Client(start(at=tmp_path / "a:b"), NAME)
    assert client.has(0, 10) and client.has(1, 10, seed=1)
    for unclear in "pages", "localhost:6379", "":
        with pytest.raises(Failure, match="--store takes the path of a file"):
            Server("127.0.0.1", "--store", unclear)


def test_each_form_opens_the_others_file(start, monkeypatch):
    for seed, form in enumerate(["python", "", "python"]):
        monkeypatch.setenv("NETMALLOC_TABLE", form)
        server = start("--capacity", "16M")
        client = Client(server, NAME)
        assert all(client.has(owner, 100, seed=owner) for owner in range(seed))
        client.fill(seed, 100, seed=seed)
        stop(server)


def test_a_file_of_format_1(start, path, form):
    path.write_bytes(gzip.decompress((ROOT / "tests/samples/store-1.gz").read_bytes()))
    client = Client(start(), NAME)
    assert client.has(1, 3) and client.has(2, 1, seed=9) and client.free == 4


def test_a_kill_changes_the_identity(start, path):
    server = start("--capacity", "16M")
    first = Client(server, NAME)
    first.fill(1, 1000)
    stop(server)
    server = start()
    Client(server, NAME).put(1, pages(0, 1, seed=5), tag=999)
    server.process.send_signal(signal.SIGKILL)
    server.process.wait()

    server = start()
    client = Client(server, NAME)
    assert client.store != first.store and client.get(1, 0) is None
    assert client.free == 4096 and "was not closed" in server.log()
    assert path.stat().st_blocks * 512 < 10 * PAGE


def test_the_pages_are_on_disk_before_the_header_says_so(start, tmp_path):
    """So a power cut finds either a whole store or one that was not closed."""
    log = tmp_path / "calls"
    tracer = "strace", "-Df", "-o", str(log), "-e", "trace=pwrite64,write,fsync,listen"
    server = start("--capacity", "16M", prefix=tracer)
    Client(server, NAME).fill(1, 64)
    stop(server)
    wait_for(lambda: "stopped" in log.read_text(), "the trace")
    marks = {'"NMSTORE': "H", "a client's name": "I", " fsync(": "S", " listen(": "L"}
    lines = log.read_text().splitlines()
    order = "".join(marks[m] for line in lines for m in marks if m in line)
    assert order == "HSHSLISHS"


def test_a_start_that_fails_loses_nothing(start, own):
    server = start("--capacity", "16M")
    Client(server, NAME).fill(1, 10)
    stop(server)
    with pytest.raises(Failure, match="cannot listen"):
        start(port=own(Server("127.0.0.1")).port)
    assert Client(start(), NAME).has(1, 10)


def test_clients_that_never_return_count_as_free(start):
    server = start("--capacity", "16M")
    Client(server).fill(1, 10)
    stop(server)
    server = start("--grace", "1")
    wait_for(lambda: "10 pages of a departed" in server.log(), "the grace period")
    assert Client(server).free == 4096


def with_version(data, version):
    head = data[:8] + struct.pack("<I", version) + data[12:60]
    return head + struct.pack("<I", zlib.crc32(head)) + data[64:]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage,cause",
    [
        (lambda data: b"my thesis\n", "is not a netmalloc store"),
        (lambda data: bytes(len(data)), "is not a netmalloc store"),
        (lambda data: data[:20], "is truncated"),
        (lambda data: data[:-1], "is truncated"),
        (lambda data: with_version(data, 2), "version 2, which needs a newer server"),
        (lambda data: flipped(data, 20), "damaged header"),
        (lambda data: flipped(data, data.rindex(NAME) + 40), "damaged index"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unfit_file_is_left_untouched(start, path, damage, cause):
    data = damage(gzip.decompress((ROOT / "tests/samples/store-1.gz").read_bytes()))
    path.write_bytes(data)
    path.chmod(0o644)
    with pytest.raises(Failure, match=cause):
        start()
    assert path.read_bytes() == data and path.stat().st_mode & 0o777 == 0o644


def test_what_is_no_file_or_is_in_use(start, tmp_path):
    client = Client(start("--capacity", "1M"))
    client.fill(1, 10)
    with pytest.raises(Failure, match="in use by another server"):
        start()
    assert client.has(1, 10)
    os.mkfifo(tmp_path / "pipe")
    causes = {
        "pipe": "not a regular file",
        ".": "Is a directory",
        "a/b": "No such file",
    }
    for name, cause in causes.items():
        with pytest.raises(Failure, match=cause):
            start(at=tmp_path / name)


@pytest.fixture
def small_disk(tmp_path):
    run("mount", "-t", "tmpfs", "-o", "size=8M", "small", tmp_path)
    yield tmp_path
    run("umount", "-l", tmp_path)


def test_a_full_disk_is_a_full_store(small_disk, start, form):
    server = start("--capacity", "64M")
    assert "exceeds the 8M of disk space" in server.log()
    client = Client(server, NAME)
    assert 1900 < client.free < 2048
    theirs = small_disk / "theirs"
    theirs.write_bytes(bytes(4 << 20))
    stored = client.fill(1, 4000)
    assert 900 < stored < 1024 and client.free < 64
    with pytest.raises(OSError):
        (small_disk / "the rest").write_bytes(bytes(1 << 20))
    assert client.put(2, pages(0, 256)) == FULL
    assert client.fill(1, stored, seed=1) == stored
    stop(server)

    client = Client(start(), NAME)
    assert client.has(1, stored, seed=1)
    theirs.unlink()
    wait_for(lambda: client.call(PING) == OK and client.free > 900, "room")
    assert client.fill(2, 900) == 900


def test_freed_pages_leave_the_disk(start, path, form):
    client = Client(start("--capacity", "64M"))
    client.fill(1, 8000)
    assert path.stat().st_blocks * 512 > 8000 * PAGE
    client.remove(1, 0, 7000)
    wait_for(lambda: path.stat().st_blocks * 512 < 1800 * PAGE, "holes")
    assert client.get(1, 7999 * PAGE) == [page(7999)]


def test_the_default_capacity_fits_the_disk(small_disk, start):
    assert Client(start(at=f"//{small_disk}/pages")).capacity == 1536


def with_memory(size):
    """Return a prefix under which the server reads this as its cgroup's limit."""
    top = "/sys/fs/cgroup"
    script = f'mount -t tmpfs limit {top}; echo {size} >{top}/memory.max; exec "$@"'
    return "unshare", "--mount", "sh", "-ec", script, "sh"


@UNSANITIZED
def test_the_index_must_fit_in_memory(start, on_disk, form):
    fitting = (1 << 20) // {"C": 64, "Python": 256}[form]
    small = {"at": on_disk, "prefix": with_memory(17 << 20)}
    server = start(**small)
    assert Client(server).capacity == fitting * 3 // 4 and "warn" not in server.log()
    stop(server)
    server = start("--capacity=1G", **small)
    assert re.search("warning: the memory of 17M .* full at", server.log())
    client = Client(server)
    assert client.free == client.fill(1, 2 * fitting) == fitting


@UNSANITIZED
def test_the_index_takes_the_stated_memory_even_at_a_stop(start, on_disk, form):
    least, most = {"C": (28, 64), "Python": (60, 256)}[form]
    server, count = start("--capacity=1G", at=on_disk), 2**17 + 64
    client, before = Client(server, NAME), figure(server, "status", "RssAnon")
    for first in range(0, count, 64):
        client.put(
            1, dict.fromkeys(range(first * PAGE, (first + 64) * PAGE, PAGE), page(1))
        )
    taken = (figure(server, "status", "RssAnon") - before) << 10
    assert least * count < taken < most * count
    # The index has 4 MiB, and there is now no room for a copy of it.
    limit = figure(server, "status", "VmData") + 3072 << 10
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (limit, limit))
    stop(server)
    assert f"with {count} pages" in start(at=on_disk).log()


@UNSANITIZED
def test_a_cold_file_is_read_only_for_the_pages_asked_for(start, on_disk, form):
    server = start("--capacity=64M", at=on_disk)
    Client(server, NAME).fill(1, 4096)
    stop(server)
    with open(on_disk) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    server = start(at=on_disk)
    client, before = Client(server, NAME), figure(server, "io", "read_bytes")
    assert client.has(1, 1024)
    for first in range(1024, 4096, 64):
        assert client.put(1, pages(first, 64, seed=5), tag=999) == OK
    assert 1024 <= (figure(server, "io", "read_bytes") - before) / PAGE < 1300


def test_overwrites_leave_neighbours_together(start, on_disk, form):
    client = Client(start("--capacity=64M", at=on_disk))
    client.fill(1, 256)
    for first in range(0, 200, 7):
        assert client.put(1, pages(first, 50)) == OK
    with open(on_disk, "rb") as file:
        assert file.read(257 * PAGE)[PAGE:] == b"".join(pages(0, 256).values())


def test_a_page_that_is_being_overwritten_is_never_read(start, on_disk, tmp_path):
    """The write is held up, and so the read of its page must be."""
    server = start("--capacity=64M", at=on_disk)
    writer = Client(server)
    writer.fill(1, 64)
    reader = Client(server, writer.name, channel=1)
    with stalling(server, "pwrite64", tmp_path / "calls") as wait_for_call:
        writer.send(PUT, 1, 1, [0], page(7))
        wait_for_call("pwrite64")
        assert reader.get(1, PAGE) == [page(1)]
        reader.send(GET, 1, 1, [0])
        assert not select.select([reader.sock], [], [], 0.3)[0]
    assert writer.receive()[0] == OK and reader.receive()[1] == [page(7)]


def test_an_error_of_the_file_is_logged_and_fails_one_request(start, on_disk, form):
    server = start("--capacity=16M", at=on_disk)
    client, pid = Client(server, NAME), server.process.pid
    client.fill(1, 128)

    def logged(cause):
        wait_for(lambda: f"{str(on_disk)!r}: {cause}" in server.log(), "the log")

    usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (10 * PAGE, usual[1]))
    assert client.put(1, pages(64, 64, seed=9)) == client.put(2, pages(0, 1)) == FULL
    logged("File too large")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
    assert client.has(1, 128)

    os.truncate(on_disk, 65 * PAGE + 100)
    assert client.get(1, 0, 64 * PAGE) is None and client.has(1, 64)
    logged("it has been truncated")


def test_a_truncated_file_in_memory_is_logged(small_disk, start, path, form):
    server = start("--capacity=4M")
    client = Client(server)
    client.fill(1, 64)
    os.truncate(path, PAGE)
    client.send(GET, 1, 1, [0])
    wait_for(lambda: f"{str(path)!r}: it has been truncated" in server.log(), "the log")


def test_punching_holes_holds_up_no_other_client(start, on_disk, form, tmp_path):
    server = start("--capacity=16M", at=on_disk)
    client, other = Client(server), Client(server)
    client.fill(1, 2048)
    other.fill(1, 1)
    with stalling(server, "fallocate", tmp_path / "calls") as wait_for_call:
        client.remove(1, 0, 2048)
        wait_for_call("PUNCH_HOLE")
        assert other.call(PING) == other.remove(1, 0, 1) == OK
