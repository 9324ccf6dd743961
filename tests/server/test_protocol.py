# SPDX-License-Identifier: MIT
"""The server as a process, over real sockets."""

import re
import signal
import struct
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from client import GET, PAGE, PING, PUT, REMOVE, Client, Legacy, Socket
from client import page, pages_held
from harness import network
from harness.cluster import free_port
from harness.server import Server
from harness.shell import ROOT, wait_for

KEY = b"sixteen bytes or more"


@pytest.fixture
def server():
    with Server("127.0.0.1") as running:
        yield running


def refusal(*options):
    command = [sys.executable, ROOT / "server/server.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode and "Traceback" not in done.stderr
    return done.stderr


def test_protocol_1(server):
    one, other = Legacy(server), Legacy(server)
    for pid, address in (1, 0), (1, PAGE), (2, 0), (1, 5):
        one.send(1, pid, address, page(pid + address))
    assert [one.get(1, 0), one.get(2, 0), one.get(1, 5)] == [page(1), page(2), page(6)]
    assert other.get(1, 0) == bytes(PAGE)
    other.send(4)
    one.send(3, 1, 0)
    assert other.get(1, PAGE) == one.get(1, 0) == bytes(PAGE)
    assert one.get(1, PAGE) == page(1 + PAGE)
    one.send(4)
    assert one.get(2, 0) == bytes(PAGE)
    one.send(1, 1, 0, page(1))
    one.close()
    wait_for(lambda: not pages_held(server), "its pages to go")


def test_protocol_1_is_closed_when_full():
    with Server("127.0.0.1", "--capacity", "4K") as server:
        client = Legacy(server)
        client.send(1, 1, 0, page(1))
        client.send(1, 1, PAGE, page(2))
        assert client.is_closed()
        assert "the store is full" in server.log()


@pytest.mark.parametrize(
    "message,reason",
    [
        (struct.pack("<H2xIQI4x", 99, 1, 1, 0), "unknown operation 99"),
        (struct.pack("<H2xIQI4x", PUT, 1, 1, 2**32 - 1), "count 4294967295"),
        (struct.pack("<H2xIQI4x", GET, 1, 1, 257), "count 257"),
        (struct.pack("<H2xIQI4x", GET, 1, 1, 0), "count 0"),
        (struct.pack("<H2xIQI4x", REMOVE, 1, 1, 65537), "count 65537"),
        (struct.pack("<H2xIQI4xQ", GET, 1, 1, 1, 5), "address 0x5"),
        (struct.pack("<HHIQI4x", PING, 1, 1, 1, 0), "reserved"),
        (struct.pack("<H2xIQI4xQ", PUT, 1, 1, 1, 0) + b"short", "inside a request"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_closes_only_its_connection(server, message, reason):
    good, bad = Client(server), Client(server)
    good.put(1, {0: page(1)})
    bad.sock.sendall(message)
    bad.sock.shutdown(1)
    assert bad.is_closed()
    assert reason in server.log()
    assert good.get(1, 0) == [page(1)] and pages_held(server) == 1


def test_strangers_and_other_versions(server):
    stranger, future = Socket(server), Socket(server)
    stranger.sock.sendall(b"GET / HTTP/1.1\r\n\r\n")
    future.sock.sendall(b"NMAL\3" + bytes(43))
    assert future.read(32)[:8] == b"NMAL\2\0\3\0"
    assert stranger.is_closed() and future.is_closed()
    assert "not a netmalloc client" in server.log() and "version 3" in server.log()


def test_a_client_that_does_not_read_stalls_no_other(server):
    greedy, other = Client(server), Client(server)
    greedy.put(1, {0: page(1)})
    for _ in range(40):
        greedy.send(GET, 1, 256, [0] * 256)
    assert other.put(1, {0: page(2)}) == 0


def test_a_new_connection_replaces_its_channel(server):
    old = Client(server)
    beside = Client(server, old.name, channel=1)
    Client(server, old.name)
    assert old.is_closed() and beside.call(PING) == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_it_is_quiet_and_stops_cleanly(server, number):
    client = Client(server)
    client.put(1, {0: page(1)})
    client.get(1, 0)
    server.process.send_signal(number)
    assert server.process.wait(30) == 0 and client.is_closed()
    assert [line.split()[2] for line in server.log().splitlines()] == [
        "listening",
        "stopped",
    ]


def test_a_restart_changes_the_store_identity(server):
    with Server("127.0.0.1") as other:
        assert Client(server).store == Client(server).store != Client(other).store


def status(server, name):
    text = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(rf"{name}:\s+(\d+)", text)[1])


@pytest.mark.parametrize("stride", [1, 1000])
def test_memory_follows_the_pages_held(server, stride):
    client = Client(server)
    interpreter, count = status(server, "VmRSS"), 45056
    for start in range(0, count, 64):
        client.put(1, {i * stride * PAGE: page(i) for i in range(start, start + 64)})
    assert status(server, "VmHWM") - interpreter <= 1.1 * 4 * count
    for start in range(0, count, 128):
        client.remove(1, start * stride * PAGE, 63 * stride + 1)
    assert pages_held(server) == count // 2
    wait_for(
        lambda: status(server, "VmRSS") - interpreter <= 1.1 * 4 * count / 2,
        "memory to be given back",
    )


def test_short_connections_leave_nothing(server):
    def visit(count):
        for _ in range(count):
            Client(server).close()
            Socket(server).close()
            legacy = Legacy(server)
            legacy.send(1, 1, 0, page(1))
            legacy.close()
        # Once this one is greeted, no other is still waiting to be accepted.
        Client(server).close()
        wait_for(lambda: status(server, "Threads") == 2, "the threads to end")
        files = list(Path(f"/proc/{server.process.pid}/fd").iterdir())
        return len(files), status(server, "VmRSS")

    files, memory = visit(500)
    later_files, later_memory = visit(2000)
    assert later_files == files and later_memory < memory + 2048
    assert pages_held(server) == 0


def test_idle_and_half_open_connections_are_bounded():
    with Server("127.0.0.1", "--idle", "1") as server:
        silent, half, idle = Socket(server), Socket(server), Client(server)
        half.sock.sendall(b"NMAL")
        assert silent.is_closed() and half.is_closed() and idle.is_closed()
    with Server("127.0.0.1", "--max-connections", "3") as server:
        silent = Socket(server)
        clients = [Client(server) for _ in range(3)]
        assert silent.is_closed() and Socket(server).is_closed()
        assert "already 3 connections" in server.log()
        assert [client.call(PING) for client in clients] == [0, 0, 0]


@pytest.mark.parametrize("ending", [b"", b"\n", b"\r\n"])
def test_the_key(tmp_path, ending):
    (tmp_path / "key").write_bytes(KEY + ending)
    with Server("127.0.0.1", "--key-file", tmp_path / "key") as server:
        good = Client(server, key=KEY)
        assert good.put(1, {0: page(1)}) == 0
        for key in None, KEY + b"x":
            wrong = Client(server, good.name, key=key)
            assert wrong.status == 4 and wrong.is_closed()
        legacy = Legacy(server)
        legacy.send(2)
        assert legacy.is_closed() and "protocol 1 cannot" in server.log()
        assert good.get(1, 0) == [page(1)]


def test_listening_openly_warns(server, tmp_path):
    (tmp_path / "key").write_bytes(KEY)
    assert "warning" not in server.log()
    with Server(network.HOST) as exposed:
        assert "warning: anyone" in exposed.log()
    with Server(network.HOST, "--key-file", tmp_path / "key") as keyed:
        assert "warning" not in keyed.log()


def test_metrics():
    where = f"127.0.0.1:{free_port()}"
    with Server("127.0.0.1", "--capacity", "1M", "--metrics", where) as server:
        client = Client(server)
        client.put(1, {0: page(1), PAGE: page(2)})
        assert client.get(1, 0) and not client.get(2, 0) and not client.call(PING)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        lines = direct.open(f"http://{where}/metrics").read().decode().splitlines()
    expected = {"pages_written_total 2", "pages_read_total 1", "reads_missing_total 1"}
    expected |= {"free_pages 254", "capacity_pages 256", "connections 1"}
    assert {f"netmalloc_{line}.0" for line in expected} <= set(lines)


def test_only_two_options_need_more_than_the_standard_library():
    def complaint(*options):
        command = [sys.executable, "-S", ROOT / "server/server.py", "-p", "0", *options]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            line = process.stderr.readline()
            process.terminate()
        return line

    assert "listening on" in complaint()
    assert "python3-redis" in complaint("--store", "redis://127.0.0.1:1")
    assert "python3-prometheus-client" in complaint("--metrics", "127.0.0.1:1")


def test_bad_options_are_named(server, tmp_path):
    (tmp_path / "short").write_text("abc\n")
    assert "'1,5G' is not a size" in refusal("--capacity", "1,5G")
    assert "less than a page" in refusal("--capacity", "100")
    assert "'70000' is not a number" in refusal("-p", "70000")
    assert "No such file" in refusal("--key-file", tmp_path / "absent")
    assert "16 to 4096 bytes" in refusal("--key-file", tmp_path / "short")
    assert "cannot listen on 127.0.0.1:" in refusal("-p", str(server.port))
