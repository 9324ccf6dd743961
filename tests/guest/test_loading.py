# SPDX-License-Identifier: MIT
"""insmod and rmmod, parameters and backends."""

import re
import socket
import threading

import pytest

from harness import build, network
from harness.guest import quote
from harness.shell import ROOT, wait_for
from rig import PROGRAMS

RAW_CALLS = quote(PROGRAMS / "raw_calls")


def pages_through(rig):
    driver = rig.stored_driver(300, window=64)
    driver.do("check 0 300 1", "fill 100 200 2", "evict 0 300", "check 100 200 2")
    assert driver.counters()["pages_in"] >= 500
    return driver


@pytest.mark.every_kernel
def test_a_static_binary_needs_only_insmod(rig):
    rig.unload()
    assert "not implemented" in rig.guest.attempt(RAW_CALLS).err
    rig.load()
    rig.run(RAW_CALLS)
    assert rig.counter("pages_out") >= 48


@pytest.mark.every_kernel
def test_each_probe_can_go_both_ways(rig):
    """A probe that fails for a wrong reason would pick old code in silence."""
    asked = set(
        re.findall(r"ifdef PROBE_(\w+)", (ROOT / "module/probes.c").read_text())
    )
    found = set(re.findall(r"HAVE_(\w+)", (rig.module.parent / "probed.h").read_text()))
    if rig.kernel.name == "newest":
        assert found == asked
    elif rig.kernel.name == "6.1":
        assert "task_exec_state" in asked - found and len(found) < 3
    else:
        assert "sk_use_task_frag" in found


@pytest.mark.every_kernel(but="debug")
def test_ipv6(rig):
    rig.new_server(host=network.HOST6)
    rig.load()
    pages_through(rig)
    assert rig.held() == 300


def test_localhost_and_the_default_address(rig):
    rig.unload()
    server = rig.guest.start(quote("python3", build.ROOT / "server/server.py"))
    server.expect(lambda: "listening on 127.0.0.1:12345" in server.err)
    for parameters in {"server": "localhost:12345"}, {}:
        rig.run(rig.guest.insmod_command(**parameters))
        rig.run(RAW_CALLS)
        rig.unload()


@pytest.mark.every_kernel
def test_protocol_1(rig):
    proxy = rig.new_proxy()
    proxy.record()
    rig.load(server=proxy.address, protocol=1)
    pages_through(rig)
    assert rig.held() == 300
    assert proxy.seen["up"].startswith(b"\2\0\0\0")


BAD_SERVERS = {
    "nonsense": "expected HOST:PORT",
    "10.77.0.1": "expected HOST:PORT",
    "10.77.0.1:": "the port must be",
    "10.77.0.1:0": "the port must be",
    "10.77.0.1:65536": "the port must be",
    "10.77.0.1:+80": "the port must be",
    "10.77.0.256:80": "the host must be",
    ":80": "the host must be",
    "some.name:80": "the host must be",
    "[::1]": "expected HOST:PORT",
    "::1:80": "in brackets",
    "10.77.0.1:80,": "expected HOST:PORT",
    "@": "a backend's name",
    "x" * 100: "too long",
}


def test_bad_values_are_named(rig):
    for server, cause in BAD_SERVERS.items():
        assert rig.try_load(server=server).status
        (line,) = rig.logged("server=")[-1:]
        assert server in line and cause in line
    for name, value in ("protocol", 3), ("local_pages", 1), ("timeout", "soon"):
        assert rig.try_load(**{name: value}).status
        assert rig.logged(name)


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize(
    "reply,cause",
    [
        (None, "connection refused"),
        (b"", "it is silent"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "another protocol|not speak protocol 1"),
    ],
    ids=["absent", "silent", "foreign"],
)
def test_a_wrong_server_fails_the_load(rig, protocol, reply, cause):
    peers = []

    def answer():
        peers.append(listener.accept()[0])
        peers[0].sendall(reply)

    with socket.create_server((network.HOST, 0)) as listener:
        address = f"{network.HOST}:{listener.getsockname()[1]}"
        if reply is None:
            listener.close()
        else:
            threading.Thread(target=answer, daemon=True).start()
        assert rig.try_load(server=address, protocol=protocol).status
    assert rig.logged(f"server {address}: .*({cause})")


@pytest.mark.parametrize(
    "size,offset,cause",
    [(32, 4, "another version"), (80, 0, "it refused the handshake")],
    ids=["challenge", "welcome"],
)
def test_a_wrong_handshake_fails_the_load(rig, size, offset, cause):
    def change(data):
        return data[:offset] + b"c" + data[offset + 1 :] if len(data) == size else data

    proxy = rig.new_proxy()
    proxy.tamper["down"] = change
    assert rig.try_load(server=proxy.address).status and rig.logged(cause)


def test_a_network_that_fails_the_load_is_named(rig):
    rig.unload()
    for kind, cause in ("unreachable", ": unreachable"), ("prohibit", ": error -"):
        rig.run(f"ip route add {kind} {network.HOST}")
        status = rig.try_load().status
        rig.run(f"ip route del {kind} {network.HOST}")
        assert status and rig.logged(cause)
    rig.netem("loss 100%")
    assert rig.try_load().status and rig.logged("timed out connecting")


def test_three_connections_are_enough_to_load(rig):
    proxy = rig.new_proxy()
    proxy.refused_channels = {3, 4}
    rig.load(server=proxy.address)
    assert rig.logged("gives only 3 connections")
    pages_through(rig)


@pytest.mark.every_kernel
def test_rmmod_waits_for_the_memory(rig):
    driver = rig.stored_driver(10)
    assert "in use" in rig.guest.attempt("rmmod netmalloc").err
    driver.do("check 0 10 1", "free")
    rig.unload()
    assert driver.ask("alloc 1") == "ENOSYS"
    assert rig.held() == 0


@pytest.mark.every_kernel
def test_loading_and_unloading_race_with_calls(rig):
    rounds = 15
    hammer = PROGRAMS / "hammer", rig.module, f"server={rig.server.address}", rounds
    assert int(rig.run(quote(*hammer), seconds=900)) >= rounds


@pytest.mark.every_kernel(but="debug")
def test_the_example_backend(rig):
    backend = build.example_backend(rig.kernel)
    copy = rig.guest.share / backend.name
    copy.write_bytes(backend.read_bytes())
    rig.load(server="@ramstore")
    assert rig.memory_driver().ask("alloc 1") == "ENOMEM"
    assert rig.logged("backend is not registered")

    rig.run(quote("insmod", copy))
    driver = pages_through(rig)
    assert "in use" in rig.guest.attempt("rmmod ramstore").err
    driver.do("free")
    wait_for(lambda: not rig.counter("store_pages"), "the removals")
    rig.run("rmmod ramstore")
    assert driver.ask("alloc 1") == "ENOMEM"


@pytest.mark.every_kernel(but="debug")
def test_the_local_backend_compresses_and_charges_the_owner(rig):
    rig.load(server="local")
    pages_through(rig)
    path, inside = rig.cgroup()
    driver = rig.memory_driver(inside).do("window 64", "alloc 4096")

    def charged_after(step):
        driver.do(step, "evict 0 4096")
        return int(rig.guest.read(f"{path}/memory.current")) >> 20

    assert charged_after("text 0 4096") < 6
    assert charged_after("fill 0 4096 3") >= 16
    driver.do("check 0 4096 3")
    assert rig.counter("bytes_sent") == 0
