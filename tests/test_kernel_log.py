# SPDX-License-Identifier: MIT
"""The check after each guest test must not overlook a complaint."""

import pytest

from kernel_log import complaints, without_allocation_reports

REPORTS = [
    (4, "stress: vmalloc error: size 16384, vm_struct allocation failed"),
    (4, "Call Trace:"),
    (4, "SLUB: Unable to allocate memory on CPU 1 (of node 0) on node -1"),
    (4, "kmemleak: Cannot allocate a scan area, scanning the full object"),
    (4, "WARNING: CPU: 1 PID: 164 at mm/vmalloc.c:1804 alloc_vmap_area+0x5a1/0x9d0"),
    (4, "hardirqs last disabled at (1234): [<ffffffff81000000>] console_unlock"),
]


def test_a_failed_allocation_is_a_complaint_unless_it_was_asked_for():
    assert complaints(REPORTS, []) == [text for _, text in REPORTS]
    assert not complaints(without_allocation_reports(REPORTS), [])


def test_after_a_rate_limit_the_message_is_judged_and_not_the_count():
    count = 4, "show_signal_msg: 6 callbacks suppressed"
    assert not complaints([count, (6, "mapping[1362]: segfault at 7ffff7d5a000")], [])
    log = [(4, "nm_report: 2 callbacks suppressed"), (3, "netmalloc: bus error")]
    assert complaints(log, []) == ["netmalloc: bus error"]


@pytest.mark.parametrize(
    "level, text",
    [
        (3, "list_del corruption"),
        (4, "BUG: sleeping function called from invalid context"),
        (4, "WARNING: possible circular locking dependency detected"),
        (4, "WARNING: CPU: 0 PID: 9 at mm/vmalloc.c:3361 vfree+0x1c/0x90"),
        (4, "ODEBUG: Out of memory. ODEBUG disabled"),
        (4, "netmalloc: the store is full: allocations fail"),
    ],
)
def test_anything_serious_among_the_reports_is_kept(level, text):
    log = [*REPORTS, (level, text), *REPORTS]
    assert complaints(without_allocation_reports(log), []) == [text]
