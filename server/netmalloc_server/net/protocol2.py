# SPDX-License-Identifier: MIT
"""Serves one connection in protocol 2."""

import hmac
import secrets
from collections.abc import Sequence
from functools import partial

from .. import wire
from ..connection import Connection
from ..store import TOPICS_CLIENT, Pages
from ..topics.members import MemberConnection
from .service import Service
from .workers import WorkerPool

# More than the module has in flight for one process.
MAX_CONCURRENT = 320


def _proof(key: bytes | None, message: bytes) -> bytes:
    if key is None:
        return bytes(wire.PROOF_SIZE)
    return hmac.digest(key, message, "sha256")


def _challenge(service: Service, connection: Connection, hello: bytes) -> bytes:
    """Check the client's version and key, and return what has been said."""
    version = wire.HELLO.unpack(hello)[1]
    challenge = wire.CHALLENGE.pack(
        wire.MAGIC,
        wire.VERSION,
        wire.OK if version == wire.VERSION else wire.BAD_VERSION,
        wire.TOPICS | (0 if service.key is None else wire.KEYED),
        secrets.token_bytes(16),
    )
    connection.send(challenge)
    if version != wire.VERSION:
        raise wire.ProtocolError(f"unknown protocol version {version}")

    proof = connection.next_message(wire.PROOF_SIZE)
    if not proof:
        raise wire.ProtocolError("it left at the challenge: does only one have a key?")
    if not hmac.compare_digest(proof, _proof(service.key, b"C" + hello + challenge)):
        refusal = wire.WELCOME.pack(wire.BAD_KEY, b"", 0, 0, 0)
        connection.send(refusal + bytes(wire.PROOF_SIZE))
        raise wire.ProtocolError("wrong key")
    return hello + challenge


def serve(service: Service, connection: Connection, start: bytes) -> None:
    hello = start + connection.read(wire.HELLO.size - len(start))
    _, _, channel, flags, client, _ = wire.HELLO.unpack(hello)
    said = _challenge(service, connection, hello)
    if client == TOPICS_CLIENT:
        raise wire.ProtocolError("its name is reserved")

    store = service.store
    is_member = flags & wire.TOPICS
    pages: Pages = (
        MemberConnection(service.members, client) if is_member else store.attach(client)
    )
    try:
        connection.established = True
        service.take_channel((client, channel), connection)
        welcome = wire.WELCOME.pack(
            wire.OK, store.identity, pages.session, *pages.room()
        )
        connection.send(welcome + _proof(service.key, b"S" + said + welcome))
        connection.timeout = service.idle
        if store.remote:
            _serve_concurrently(service, connection, pages)
        else:
            _serve_in_order(service, connection, pages)
    finally:
        service.leave_channel((client, channel), connection)
        pages.detach()


def _next_header(connection: Connection, pages: Pages) -> bytes:
    connection.extend_deadline()
    pages.serve_directly(connection)
    return b"" if connection.aborted else connection.next_message(wire.REQUEST.size)


def _serve_in_order(service: Service, connection: Connection, pages: Pages) -> None:
    while header := _next_header(connection, pages):
        head = wire.parse_head(header, connection.read)
        # A page at a time, so that a slow sender ties up no memory.
        body = (connection.read(wire.PAGE) for _ in head[-1])
        _answer(service, connection, pages, (*head, body))


def _serve_concurrently(service: Service, connection: Connection, pages: Pages) -> None:
    """A request that waits for a slow shard must not hold up the rest."""
    pool = WorkerPool(MAX_CONCURRENT, lambda error: service.end(connection, str(error)))
    try:
        while header := _next_header(connection, pages):
            request = wire.parse_request(header, connection.read)
            pool.submit(partial(_answer, service, connection, pages, request))
    finally:
        pool.finish()


def _answer(
    service: Service, connection: Connection, pages: Pages, request: wire.Request
) -> None:
    op, owner, tag, count, addresses, body = request
    found: Sequence[bytes] = ()
    status = wire.OK
    if op == wire.GET:
        found = pages.get(owner, addresses) or ()
        status = wire.OK if found else wire.MISSING
    elif op == wire.PUT:
        body = iter(body)
        status = wire.OK if pages.put(owner, tag, addresses, body) else wire.FULL
        for _ in body:
            pass  # what was refused may still be in the socket
    elif op == wire.REMOVE:
        pages.remove(owner, tag, addresses[0], count)
    elif op == wire.DROP:
        pages.drop(owner)
    elif op == wire.RELEASE:
        pages.release()
    size = len(found)
    if op in wire.WORDS:
        if not isinstance(pages, MemberConnection):
            raise wire.ProtocolError(f"operation {op} is for the members of topics")
        status, words = pages.answer(op, addresses)
        found, size = [words] if words else (), len(words) // 8
    connection.send(wire.REPLY.pack(op, status, size, tag, pages.room()[1]), found)

    if op in (wire.GET, wire.PUT):
        service.count(wire.METRICS[op, status], 1 if status else count)
