# SPDX-License-Identifier: MIT
"""./run.sh frames: examples/frames.c between two guests."""

import contextlib
import secrets
import tempfile

from . import network, qemu, stage
from .guest import Guest, quote
from .server import Server
from .shell import BUILD, say

FRAMES = BUILD / "examples/frames"


def run(kernel_name: str | None) -> int:
    kernel = stage.prepare_guest(kernel_name)
    say("starting the server and two guests")
    with contextlib.ExitStack() as stack:
        # Topics cross machines only with a key. The guests see this file too.
        key = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
        key.write(secrets.token_hex().encode())
        server = stack.enter_context(Server(network.HOST, "--key-file", key.name))
        camera, viewer = guests = [
            stack.enter_context(Guest(kernel, qemu.Machine(one_thread=True, tap=tap)))
            for tap in network.TAPS
        ]
        for guest in guests:
            guest.run(guest.insmod_command(server=server.address, key_file=key.name))
        say("one guest publishes frames, and the other looks at a strip of each")
        receiver = viewer.start(quote(FRAMES, "receive"))
        receiver.until(lambda: receiver.out or receiver.status is not None, 60)
        camera.run(quote(FRAMES, "send"))
        print(receiver.check(), end="")
        sent = camera.counters()["bytes_sent"]
        received = viewer.counters()["bytes_received"]
        print(f"{sent / 1e6:.1f} MB stored, and {received / 1e6:.1f} MB fetched")
    return 0
