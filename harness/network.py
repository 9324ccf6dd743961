# SPDX-License-Identifier: MIT
"""A private network between this process and its guests."""

import ctypes
import os
from pathlib import Path

from .shell import Failure, run

TAPS = range(2)  # one for each guest that runs at a time
HOST, HOST6 = "10.77.0.1", "fd77::1"
GUESTS = [f"10.77.0.{2 + tap}" for tap in TAPS]
GUEST, GUEST6 = GUESTS[0], "fd77::2"
CLONE_NEWNET = 0x40000000


def isolate() -> None:
    """Move this thread, and whatever it starts, into a new network namespace."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        reason = os.strerror(ctypes.get_errno())
        raise Failure(f"cannot make a network namespace: {reason}")
    run("ip", "link", "set", "lo", "up")
    for tap in TAPS:
        run("ip", "tuntap", "add", f"tap{tap}", "mode", "tap", "vnet_hdr")
        run("ip", "link", "set", f"tap{tap}", "up")
        run("ip", "route", "add", GUESTS[tap], "dev", f"tap{tap}")
    run("ip", "address", "add", f"{HOST}/24", "dev", "tap0")
    run("ip", "address", "add", f"{HOST6}/64", "dev", "tap0", "nodad")


def connect_guests() -> None:
    """Let the guests reach each other, as if they were on one link."""
    for setting in "forwarding", "proxy_arp":
        for tap in TAPS:
            Path(f"/proc/sys/net/ipv4/conf/tap{tap}/{setting}").write_text("1")
