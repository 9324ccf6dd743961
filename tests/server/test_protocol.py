# SPDX-License-Identifier: MIT
"""The server as a process, over real sockets."""

import os
import random
import re
import signal
import struct
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from client import DROP, FULL, GET, OK, PAGE, PING, PUT, REMOVE, Client, Legacy, Socket
from client import page, pages, pages_held
from harness import network
from harness.cluster import free_port
from harness.server import Server
from harness.shell import BUILD, ROOT, wait_for

KEY = b"sixteen bytes or more"
UNSANITIZED = pytest.mark.parametrize("form", ["C", "Python"], indirect=True)


@pytest.fixture
def server(form):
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


def test_clients_that_take_turns_get_their_own_batches(server):
    clients = [Client(server), Client(server)]
    for seed, client in enumerate(clients):
        assert client.put(1, pages(0, 64, 100 * seed)) == OK
    for count in 15, 16, 17, 64, 64:
        for seed, client in enumerate(clients):
            wanted = pages(0, count, 100 * seed)
            assert client.get(1, *wanted) == [*wanted.values()]


def test_protocol_1_is_closed_when_full(form):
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


def test_no_client_gets_the_pages_of_topics(server):
    with pytest.raises(ConnectionError):
        Client(server, b"netmalloc topics")
    assert "its name is reserved" in server.log()


def test_an_unknown_command_of_protocol_1(server):
    client = Legacy(server)
    client.get(1, 0)
    client.send(9)
    assert client.is_closed() and "unknown protocol 1 command 9" in server.log()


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
def test_it_is_quiet_and_stops_cleanly(own, form, number):
    # A shell starts background jobs with SIGINT ignored, and the server respects that.
    server = own(Server("127.0.0.1", prefix=["env", "--default-signal=INT"]))
    client = Client(server)
    client.put(1, {0: page(1)})
    client.get(1, 0)
    client.remove(1, 0, 1)
    server.process.send_signal(number)
    assert server.process.wait(30) == 0 and client.is_closed()
    assert [line.split()[2] for line in server.log().splitlines()] == [
        "listening",
        "capacity",
        "stopped",
    ]
    assert f"the data path is in {form.split()[0]}" in server.log()


def test_a_restart_changes_the_store_identity(server):
    with Server("127.0.0.1") as other:
        assert Client(server).store == Client(server).store != Client(other).store


def status(server, name):
    text = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(rf"{name}:\s+(\d+)", text)[1])


@UNSANITIZED
@pytest.mark.parametrize("stride", [1, 1000])
def test_memory_follows_the_pages_held(server, stride):
    client = Client(server)
    interpreter, count = status(server, "VmRSS"), 45056
    for start in range(0, count, 64):
        client.put(1, {i * stride * PAGE: page(i) for i in range(start, start + 64)})
    assert 4 * count < status(server, "VmHWM") - interpreter <= 1.1 * 4 * count
    for start in range(0, count, 128):
        client.remove(1, start * stride * PAGE, 63 * stride + 1)
    assert pages_held(server) == count // 2
    wait_for(
        lambda: status(server, "VmRSS") - interpreter <= 1.1 * 4 * count / 2,
        "memory to be given back",
    )


@UNSANITIZED
@pytest.mark.skipif(
    "COVERAGE_PROCESS_START" in os.environ,
    reason="coverage.py keeps memory for each thread that has ended",
)
def test_short_connections_leave_nothing(server):
    def visit(count):
        for _ in range(count):
            Client(server).close()
            Socket(server).close()
            legacy = Legacy(server)
            legacy.send(1, 1, 0, page(1))
            legacy.close()
        # Once this one has its handshake, no other is still waiting to be accepted.
        Client(server).close()
        # The listener stays, with the store's task and the two of topics.
        wait_for(lambda: status(server, "Threads") == 4, "the threads to end")
        files = list(Path(f"/proc/{server.process.pid}/fd").iterdir())
        return len(files), status(server, "VmRSS")

    files, memory = visit(500)
    later_files, later_memory = visit(2000)
    assert later_files == files and later_memory < memory + 2048
    assert pages_held(server) == 0


def test_idle_and_half_open_connections_are_bounded(form):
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
    for mode in 0o644, 0o602:
        (tmp_path / "key").chmod(mode)
        assert "chmod 600" in refusal("--key-file", tmp_path / "key")
    (tmp_path / "key").chmod(0o640)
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


@pytest.mark.parametrize("option", ["--listen", "--location", "--loc", "--l"])
def test_each_name_for_the_address_to_listen_on(own, option):
    server = own(Server("127.0.0.1", option, "[::1]"))
    assert f"listening on [::1]:{server.port}\n" in server.log()


def test_listening_openly_warns(own, tmp_path):
    server = own(Server("127.0.0.1"))
    (tmp_path / "key").write_bytes(KEY)
    (tmp_path / "key").chmod(0o600)
    assert "warning" not in server.log()
    with Server(network.HOST) as exposed:
        assert "warning: anyone" in exposed.log()
    with Server(network.HOST, "--key-file", tmp_path / "key") as keyed:
        assert "warning" not in keyed.log()


def test_metrics(form):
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


def test_bad_options_are_named(own, tmp_path):
    server = own(Server("127.0.0.1"))
    (tmp_path / "short").write_text("abc\n")
    assert "'1,5G' is not a size" in refusal("--capacity", "1,5G")
    assert "less than a page" in refusal("--capacity", "100")
    assert "'70000' is not a number" in refusal("-p", "70000")
    assert "No such file" in refusal("--key-file", tmp_path / "absent")
    assert "16 to 4096 bytes" in refusal("--key-file", tmp_path / "short")
    assert "cannot listen on 127.0.0.1:" in refusal("-p", str(server.port))
    assert "needs a path" in refusal("--store", "file:")
    assert "not work with Redis" in refusal("--store=redis://h", "--client-quota=1M")
    assert "takes the place of" in refusal("--store=redis://h", "--capacity=1M")
    assert "needs --store with Redis" in refusal("--replicas=1")
    assert "seconds above 0" in refusal("--grace=0")
    assert "is not HOST:PORT" in refusal("--metrics=9000")
    assert "at most 15T" in refusal("--capacity=16T")


@pytest.mark.parametrize("wildcard", ["::", "::0", "[0:0::0]"])
def test_any_spelling_of_every_address_takes_ipv4_too(own, wildcard):
    server = own(Server(wildcard))
    server.host = "127.0.0.1"
    assert Client(server).call(PING) == OK


@pytest.mark.parametrize("way", ["copied", "direct", "disk"])
def test_any_history_agrees_with_a_dictionary(own, form, way, on_disk):
    options = ["--capacity", "2M" if way == "copied" else "64M"]
    server = own(Server("127.0.0.1", *options, *["--store", on_disk] * (way == "disk")))
    client, chance, model = Client(server), random.Random(1), {}
    for step in range(3000):
        owner, tag = chance.randrange(3), step + chance.randrange(1, 20)
        first = chance.randrange(150) * PAGE
        chosen = [
            n * PAGE for n in chance.sample(range(150), chance.choice([1, 5, 40]))
        ]
        older = [key for key, (was, _) in model.items() if was <= tag]
        kind = chance.choices(["put", "get", "remove", "drop"], [40, 40, 20, 1])[0]
        if kind == "put":
            assert client.put(owner, {at: page(step + at) for at in chosen}, tag) == OK
            for at in chosen:
                if model.get((owner, at), (0,))[0] <= tag:
                    model[owner, at] = tag, page(step + at)
        elif kind == "get":
            known = [model.get((owner, at), (0, None))[1] for at in chosen]
            assert client.get(owner, *chosen) == (known if all(known) else None)
        elif kind == "remove":
            client.remove(owner, first, 30, tag)
            for at in range(first, first + 30 * PAGE, PAGE):
                if (owner, at) in older:
                    del model[owner, at]
        else:
            client.call(DROP, owner)
            model = {key: value for key, value in model.items() if key[0] != owner}
        assert client.capacity - client.free == len(model)


@pytest.mark.parametrize("way", ["copied", "direct", "disk"])
def test_half_a_page_never_replaces_a_whole_one(own, form, way, on_disk):
    options = ["--capacity", "16K" if way == "copied" else "64M"]
    server = own(Server("127.0.0.1", *options, *["--store", on_disk] * (way == "disk")))
    client = Client(server)
    client.put(1, pages(0, 2))
    slow = Client(server, client.name, channel=1)
    slow.send(PUT, 1, 2, [0, PAGE], page(7)[:2000], tag=50)
    assert client.has(1, 2)
    client.put(1, pages(0, 1, seed=20), tag=60)
    slow.sock.sendall(page(7)[2000:] + page(8)[:100])
    slow.sock.shutdown(1)
    assert slow.is_closed()
    assert client.get(1, 0, PAGE) == [page(20), page(1)]


def test_a_reply_on_its_way_is_not_overwritten(server):
    reader = Client(server)
    writer = Client(server, reader.name, channel=1)
    old, new = pages(0, 256), pages(0, 256, seed=500)
    writer.put(1, old)
    for _ in range(30):
        reader.send(GET, 1, 256, old)
    reader.receive()
    writer.put(1, new)
    Client(server).fill(1, 2000, seed=1000)
    for _ in range(29):
        versions = zip(reader.receive()[1], old.values(), new.values(), strict=True)
        assert all(found in right for found, *right in versions)
    wait_for(lambda: pages_held(server) == 2256, "the reply's slots to be freed")


def test_a_reply_on_its_way_keeps_its_pages(server):
    reader = Client(server)
    writer = Client(server, reader.name, channel=1)
    writer.put(1, pages(0, 256))
    for _ in range(30):
        reader.send(GET, 1, 256, pages(0, 256))
    first = reader.receive()[1]
    writer.call(DROP, 1)
    Client(server).fill(1, 2000, seed=1000)
    replies = [reader.receive()[1] for _ in range(29)]
    assert first == [*pages(0, 256).values()] and replies[-1] == []
    assert all(reply in (first, []) for reply in replies)
    wait_for(lambda: pages_held(server) == 2000, "the reply's slots to be freed")


def test_a_quota_is_each_clients_capacity(own, form):
    server = own(Server("127.0.0.1", "--capacity", "10M", "--client-quota", "4M"))
    clients = [Client(server) for _ in range(3)]
    assert (clients[0].capacity, clients[0].free) == (1024, 1024)
    assert [client.fill(1, 2000) for client in clients] == [1024, 1024, 512]
    again = Client(server, clients[0].name, channel=1)
    assert again.free == 0 and again.put(2, pages(0, 1)) == FULL
    assert again.put(1, pages(0, 64, seed=5), tag=999) == OK
    again.remove(1, 0, 100, tag=1000)
    assert again.free == 100 and clients[1].put(2, pages(0, 1)) == FULL
    assert "capacity 10M, 4M for each client" in server.log()


@UNSANITIZED
def test_memory_stays_near_the_capacity_through_overwrites(own, form):
    server = own(Server("127.0.0.1", "--capacity", "256M"))
    interpreter, count = status(server, "VmRSS"), 8192
    names = [bytes([n]) * 16 for n in range(8)]

    def overwrite(name):
        chance = random.Random(name)
        assert Client(server, name).fill(1, count) == count
        for tag in range(1000, 1020):
            client = Client(server, name)
            for _ in range(8):
                chosen = chance.sample(range(count), 64)
                assert client.put(1, {n * PAGE: page(n) for n in chosen}, tag) == OK
        assert client.has(1, count)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(overwrite, names))
    assert 1 <= (status(server, "VmHWM") - interpreter) / (256 << 10) <= 1.1


def test_a_capacity_beyond_the_memory_is_warned_of(own):
    log = own(Server("127.0.0.1", "--capacity", "8T")).log()
    assert re.search(r"warning: the capacity of 8T exceeds the \S+ of memory", log)


def test_the_parser_in_c_survives_fuzzing(tmp_path):
    command = [BUILD / "tests/fuzz/serve", "-seed=1", "-runs=100000", "-max_len=400"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Done 100000 runs" in done.stderr, done.stderr
