# SPDX-License-Identifier: MIT
"""The check after each guest test must not overlook a complaint."""

from kernel_log import complaints, without_allocation_reports

REPORT = [
    "stress: vmalloc error: size 16384, vm_struct allocation failed",
    "Call Trace:",
    "Mem-Info:",
    "96640 pages reserved",
]


def left_of(*lines):
    return complaints(without_allocation_reports([(4, line) for line in lines]), [])


def test_only_the_report_is_dropped():
    assert left_of("before", *REPORT, "after") == ["before", "after"]


def test_two_reports_may_interleave():
    assert left_of(*REPORT[:2], *REPORT, *REPORT[2:], "after") == ["after"]


def test_a_bug_inside_a_report_is_kept():
    bug = "BUG: KASAN: slab-use-after-free"
    assert left_of(*REPORT[:2], bug, *REPORT[2:]) == [bug]
