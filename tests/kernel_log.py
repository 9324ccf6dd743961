# SPDX-License-Identifier: MIT
"""Tells the kernel's complaints from what a test has asked for."""

import re

WARNING = 4
# What an emulated machine says whatever we do.
NOISE = (
    "taint|hrtimer: interrupt took|clocksource|hogged CPU|RT throttling|DL replenish"
)
# The first and the last line of the kernel's report of a failed allocation.
REPORT_START = "vmalloc error: |page allocation failure: "
REPORT_END = r"^\d+ pages reserved$"
# When its own allocation fails, kmemleak says so and goes on checking.
ONE_LINE_REPORT = "^kmemleak: Cannot allocate a scan area"
NEVER_IN_A_REPORT = "BUG|WARNING|INFO: |^netmalloc: "


def without_allocation_reports(log):
    """Each CPU may be printing one at the same time."""
    kept, unfinished = [], 0
    for level, text in log:
        if re.search(ONE_LINE_REPORT, text):
            continue
        unfinished += bool(re.search(REPORT_START, text))
        if not unfinished or re.search(NEVER_IN_A_REPORT, text):
            kept.append((level, text))
        elif re.search(REPORT_END, text):
            unfinished -= 1
    return kept


def complaints(log, expected):
    allowed = re.compile("|".join([NOISE, *expected]))
    return [
        text for level, text in log if level <= WARNING and not allowed.search(text)
    ]
