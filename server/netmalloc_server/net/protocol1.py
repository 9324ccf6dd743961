# SPDX-License-Identifier: MIT
"""Serves one connection in the 2014 protocol."""

import math
import secrets

from .. import wire
from ..connection import Connection
from ..store import Pages
from .service import Service


def serve(service: Service, connection: Connection, start: bytes) -> None:
    if service.key is not None:
        raise wire.ProtocolError("protocol 1 cannot prove the key")
    header = start + connection.read(wire.V1_REQUEST.size - len(start))
    connection.established = True
    pages = service.store.attach(secrets.token_bytes(16))
    try:
        while header:
            _perform(service, connection, pages, header)
            connection.extend_deadline()
            header = connection.next_message(wire.V1_REQUEST.size)
    finally:
        service.fragile.discard(connection)
        try:
            pages.release()
        finally:
            pages.detach()


def _perform(
    service: Service, connection: Connection, pages: Pages, header: bytes
) -> None:
    command, pid, address = wire.V1_REQUEST.unpack(header)
    # The store's addresses are multiples of a page, and these need not be.
    owner = pid | address % wire.PAGE << 32
    address -= address % wire.PAGE
    if command == wire.PUT:
        if not pages.put(owner, 0, [address], [connection.read(wire.PAGE)]):
            raise wire.ProtocolError("the store is full, which protocol 1 cannot say")
        connection.timeout = math.inf  # closing it would lose its pages
        service.fragile.add(connection)
        service.count("pages_written")
    elif command == wire.GET:
        found = pages.get(owner, [address])
        connection.send(found[0] if found else bytes(wire.PAGE))
        service.count("pages_read")
    elif command == wire.REMOVE:
        pages.remove(owner, 0, address, 1)
    elif command == wire.V1_RELEASE:
        service.fragile.discard(connection)
        pages.release()
    else:
        raise wire.ProtocolError(f"unknown protocol 1 command {command}")
