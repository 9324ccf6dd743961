# SPDX-License-Identifier: MIT
"""A TCP proxy that cuts, stalls, corrupts and replays, from a seed."""

import contextlib
import random
import socket
import struct
import threading
import time

from harness import network
from harness.shell import time_limit

TOPICS = 2  # a flag in a hello


class Proxy:
    def __init__(self, server, seed=1):
        self.server = server
        self.random = random.Random(seed)
        self.flowing = threading.Event()
        self.flowing.set()
        self.refusing = False
        self.refused_channels = set()
        self.topics_only = False
        self.cut_within = None  # each new connection lasts up to this many bytes
        self.tamper = {}  # by direction: a function of the bytes
        self.seen = {"up": bytearray(), "down": bytearray()}
        self.recording = False
        self.cuts = 0
        self._sockets = set()
        self._listener = socket.create_server((network.HOST, 0))
        self.address = f"{network.HOST}:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._connect(self._listener.accept()[0])

    def _refuses_its_hello(self, client):
        if not self.refused_channels and not self.topics_only:
            return False
        hello = client.recv(12, socket.MSG_PEEK | socket.MSG_WAITALL)
        channel, flags = struct.unpack("<6xHI", hello.ljust(12, b"\0"))
        if self.topics_only and not flags & TOPICS:
            return True
        return channel in self.refused_channels

    def _connect(self, client):
        try:
            if self.refusing or self._refuses_its_hello(client):
                raise ConnectionRefusedError
            server = socket.create_connection((self.server.host, self.server.port))
        except OSError:
            client.close()
            return
        life = [self.random.randrange(self.cut_within) if self.cut_within else 1 << 60]
        for ends in (client, server, "up"), (server, client, "down"):
            ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets.add(ends[0])
            threading.Thread(target=self._pump, args=[*ends, life], daemon=True).start()

    def _pump(self, source, target, direction, life):
        with contextlib.suppress(OSError):
            while life[0] > 0 and (data := source.recv(1 << 17)):
                if self.recording:
                    self.seen[direction] += data
                self.flowing.wait()
                data = self.tamper.get(direction, bytes)(data)[: max(life[0], 0)]
                life[0] -= len(data)
                self.cuts += life[0] <= 0
                target.sendall(data)
        for end in source, target:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._sockets.discard(source)

    def cut(self):
        for each in list(self._sockets):
            with contextlib.suppress(OSError):
                each.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
                each.shutdown(socket.SHUT_RDWR)

    def disturb(self, process, seconds, longest_stall=0.2):
        """Stall now and then, and sometimes cut, until a guest's process ends."""
        deadline = time.monotonic() + time_limit(seconds)
        while not process.until(
            lambda: process.status is not None, 1 + self.random.random()
        ):
            assert time.monotonic() < deadline
            self.flowing.clear()
            time.sleep(self.random.random() * longest_stall)
            if self.random.random() < 0.3:
                self.cut()
            self.flowing.set()

    def record(self):
        self.seen = {"up": bytearray(), "down": bytearray()}
        self.recording = True

    def stop(self):
        self.flowing.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
