# SPDX-License-Identifier: MIT
"""A stop that would lose pages, and the memory and key that systemd keeps."""

import os
import signal
import socket

import pytest

from client import Client, Legacy, page
from harness.server import Server
from harness.shell import Failure, wait_for

SIGNALS = ["env", "--default-signal"]


@pytest.fixture
def server(own):
    return own(Server("127.0.0.1", prefix=SIGNALS))


def ends_on(server, number):
    server.process.send_signal(number)
    return server.process.wait(30) == 0


def test_one_ctrl_c_stops_a_server_without_pages(server):
    Client(server)
    assert ends_on(server, signal.SIGINT) and "lose" not in server.log()


def test_a_server_with_pages_wants_a_second_ctrl_c(server):
    clients = [Client(server) for _ in range(3)]
    assert clients[0].fill(1, 10) + clients[1].fill(1, 5) == 15
    server.process.send_signal(signal.SIGINT)
    asks = "would lose 15 pages of 2 clients; press Ctrl-C again"
    wait_for(lambda: asks in server.log(), "the question")
    server.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "SIGHUP is ignored" in server.log(), "the answer")
    assert Client(server, clients[0].name).has(1, 10)
    assert ends_on(server, signal.SIGINT)
    assert "this stop loses 15 pages of 2 clients" in server.log()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2])
def test_any_stop_that_loses_pages_logs_that(server, number):
    Client(server).fill(1, 10)
    assert ends_on(server, number) and "loses 10 pages of 1 client\n" in server.log()


def test_a_file_does_not_save_protocol_1(own, tmp_path):
    options = "--store", tmp_path / "pages", "--capacity=1M"
    server = own(Server("127.0.0.1", *options))
    Client(server).fill(1, 10)
    legacy = Legacy(server)
    legacy.send(1, body=page(1))
    assert legacy.get(1, 0) == page(1) and ends_on(server, signal.SIGTERM)
    assert "loses the pages of 1 client with protocol 1" in server.log()


class Manager:
    """It keeps a descriptor as systemd does. A guest's test has the real one."""

    def __init__(self, folder, own):
        self.own, self.address, self.kept = own, str(folder / "notify"), None
        self.sock = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.sock.bind(self.address)
        self.sock.setblocking(False)

    def start(self, *options):
        script = f"export NOTIFY_SOCKET={self.address};"
        if self.kept:
            script += f" exec 3<>/proc/{os.getpid()}/fd/{self.kept};"
            script += " export LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=pages;"
        prefix = "sh", "-c", script + ' exec "$@"', "sh"
        server = self.own(Server("127.0.0.1", *options, prefix=prefix))
        try:
            message, descriptors, *_ = socket.recv_fds(self.sock, 100, 1)
            self.kept = descriptors[0] if b"FDSTORE=1" in message else None
        except BlockingIOError:
            pass
        return server


def test_pages_outlast_restarts_of_the_service(own, tmp_path, form):
    manager = Manager(tmp_path, own)
    server = manager.start("--capacity=1M")
    client = Client(server)
    client.fill(1, 100)
    assert ends_on(server, signal.SIGUSR2) and "lose" not in server.log()
    with pytest.raises(Failure, match="not a size"):
        manager.start("--capacity=1X")
    with pytest.raises(Failure, match="still has pages in memory.*systemctl stop"):
        manager.start("--store", tmp_path / "pages")

    server = manager.start()
    again = Client(server, client.name)
    assert (again.store, again.session) == (client.store, client.session)
    assert again.has(1, 100) and again.capacity > client.capacity
    server.process.kill()
    server.process.wait()
    server = manager.start()
    assert "memory was not closed, so its pages are lost" in server.log()
    assert Client(server).store != client.store
    assert ends_on(server, signal.SIGUSR2)
    manager.start("--store", tmp_path / "pages", "--capacity=1M")
    assert not manager.kept
