# SPDX-License-Identifier: MIT
"""Keeps a problem that goes on from filling the log."""

import math
import time

SECONDS = 60


class RateLimit:
    def __init__(self) -> None:
        self._quiet_until: dict[int, float] = {}

    def allows(self, kind: int = 0) -> bool:
        """Return True at most once a minute for each kind of problem."""
        now = time.monotonic()
        if now <= self._quiet_until.get(kind, -math.inf):
            return False
        self._quiet_until[kind] = now + SECONDS
        return True
