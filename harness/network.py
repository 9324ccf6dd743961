# SPDX-License-Identifier: MIT
"""A private network between this process and its guest."""

import ctypes
import os

from .shell import Failure, run

TAP = "tap0"
HOST, GUEST = "10.77.0.1", "10.77.0.2"
HOST6, GUEST6 = "fd77::1", "fd77::2"
CLONE_NEWNET = 0x40000000


def isolate() -> None:
    """Move this thread, and whatever it starts, into a new network namespace."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        reason = os.strerror(ctypes.get_errno())
        raise Failure(f"cannot make a network namespace: {reason}")
    run("ip", "link", "set", "lo", "up")
    run("ip", "tuntap", "add", TAP, "mode", "tap", "vnet_hdr")
    run("ip", "address", "add", f"{HOST}/24", "dev", TAP)
    run("ip", "address", "add", f"{HOST6}/64", "dev", TAP, "nodad")
    run("ip", "link", "set", TAP, "up")
