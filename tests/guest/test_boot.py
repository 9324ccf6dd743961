# SPDX-License-Identifier: MIT
"""The harness gives a test only a guest that is fit for it."""

import pytest

from harness.guest import Guest


@pytest.mark.own_guest(boot=False)
@pytest.mark.once
def test_a_guest_with_a_wrong_clock_boots_again(rig, monkeypatch):
    consoles = ["tsc: PIT calibration deviates from HPET: 113523 2592290", ""]
    with monkeypatch.context() as patch:
        patch.setattr(Guest, "console", lambda guest: consoles.pop(0))
        rig.guest = Guest(rig.kernel)
    assert not consoles and rig.run("echo ok") == "ok\n"
