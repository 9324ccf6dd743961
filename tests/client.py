# SPDX-License-Identifier: MIT
"""Clients of both protocols, written from docs/protocol.md and not the server."""

import contextlib
import hmac
import os
import re
import socket
import struct

PAGE = 4096
PUT, GET, REMOVE, DROP, PING, RELEASE = range(1, 7)
SUBSCRIBE, OFFER, POST, POLL, LET_GO = range(7, 12)
OK, MISSING, FULL = range(3)


def page(seed):
    return struct.pack("<Q", seed) * 511 + b"the end."


def pages(first, count, seed=0):
    return {i * PAGE: page(seed + i) for i in range(first, first + count)}


class Socket:
    def __init__(self, server):
        self.sock = socket.create_connection((server.host, server.port), timeout=30)
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.sock.makefile("rb")

    def read(self, size):
        data = self.reader.read(size)
        if len(data) < size:
            raise ConnectionError("closed")
        return data

    def is_closed(self):
        try:
            return self.reader.read(1) == b""
        except ConnectionError:
            return True

    def close(self):
        self.reader.close()
        self.sock.close()


class Legacy(Socket):
    def send(self, command, pid=1, address=0, body=b""):
        self.sock.sendall(struct.pack("<IIQ", command, pid, address) + body)

    def get(self, pid, address):
        self.send(2, pid, address)
        return self.read(PAGE)


class Client(Socket):
    FLAGS = 0

    def __init__(self, server, name=None, channel=0, key=None):
        super().__init__(server)
        self.name = name or os.urandom(16)
        self.tag = 0
        said = b"NMAL" + struct.pack("<HHI4x", 2, channel, self.FLAGS)
        said += self.name + os.urandom(16)
        self.sock.sendall(said)
        said += self.read(32)

        def proof(message):
            return hmac.digest(key, message, "sha256") if key else bytes(32)

        self.proof = proof(b"C" + said)
        self.sock.sendall(self.proof)
        welcome = self.read(80)
        fields = struct.unpack("<H6x16sQQQ", welcome[:48])
        self.status, self.store, self.session, self.capacity, self.free = fields
        assert self.status or welcome[48:] == proof(b"S" + said + welcome[:48])

    def send(self, op, owner=0, count=0, addresses=(), body=b"", tag=None):
        self.tag += 1
        head = struct.pack("<H2xIQI4x", op, owner, tag or self.tag, count)
        self.sock.sendall(head + struct.pack(f"<{len(addresses)}Q", *addresses) + body)

    def receive(self):
        _, status, count, self.answered, self.free = struct.unpack(
            "<HHIQQ", self.read(24)
        )
        return status, [self.read(PAGE) for _ in range(count)]

    def call(self, *args, **kwargs):
        self.send(*args, **kwargs)
        return self.receive()[0]

    def put(self, owner, pages, tag=None):
        body = b"".join(pages.values())
        return self.call(PUT, owner, len(pages), list(pages), body, tag)

    def get(self, owner, *addresses):
        self.send(GET, owner, len(addresses), addresses)
        status, pages = self.receive()
        return None if status == MISSING else pages

    def fill(self, owner, count, seed=0):
        """Store pages from address 0 on. Return how many, up to the first refusal."""
        for first in range(0, count, 64):
            if self.put(owner, pages(first, min(64, count - first), seed)):
                return first
        return count

    def has(self, owner, count, seed=0):
        batches = (pages(n, min(64, count - n), seed) for n in range(0, count, 64))
        return all(self.get(owner, *batch) == [*batch.values()] for batch in batches)

    def remove(self, owner, address, count, tag=None):
        return self.call(REMOVE, owner, count, [address], tag=tag)


class Refused(Exception):
    pass


class Member(Client):
    FLAGS = 2

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.owner, self.address = int.from_bytes(self.name[:3], "little") + 1, 0

    def ask(self, op, body=b""):
        self.send(op, count=len(body) // 8, body=body)
        _, status, words = struct.unpack("<HHI16x", self.read(24))
        if status == FULL:
            raise Refused
        assert status == OK
        return self.read(8 * words)

    def subscribe(self, topic, depth):
        self.ask(SUBSCRIBE, struct.pack("<16sQ", topic, depth))

    def offer(self, topic, count):
        """Return a new label, and the depth that others want."""
        label = struct.pack("<16sIIQ", topic, self.owner, count, self.address)
        self.address += count * PAGE
        return label, struct.unpack("<Q", self.ask(OFFER, label))[0]

    def publish(self, topic, count=2):
        """Return the notice."""
        label, depth = self.offer(topic, count)
        assert depth
        assert self.put(self.owner, pages(self.address // PAGE - count, count)) == OK
        notice = label + os.urandom(48)
        self.ask(POST, notice)
        return notice

    def try_to_publish(self, topic, count):
        with contextlib.suppress(Refused):
            return self.publish(topic, count)

    def poll(self, *acknowledged):
        body = self.ask(POLL, b"".join(notice[:32] for notice in acknowledged))
        return [body[at : at + 80] for at in range(0, len(body), 80)]

    def let_go(self, *notices):
        self.ask(LET_GO, b"".join(notice[:32] for notice in notices))

    def can_read(self, notice):
        _, owner, count, address = struct.unpack("<16sIIQ", notice[:32])
        wanted = pages(address // PAGE, count)
        return self.get(owner, *wanted) == [*wanted.values()]


def labels_in(sent, op):
    """Return the label of each OFFER or POST among the bytes that a module sent."""
    words = struct.pack("<I4x", {OFFER: 4, POST: 10}[op])
    head = re.escape(struct.pack("<H6x", op)) + b".{8}" + re.escape(words)
    return re.findall(head + b"(.{32})", bytes(sent), re.S)


def pages_held(server, key=None):
    client = Client(server, key=key)
    client.close()
    return client.capacity - client.free
