# SPDX-License-Identifier: MIT
"""Tells the kernel's complaints from what a test has asked for."""

import re

WARNING = 4
# What an emulated machine says whatever we do.
NOISE = (
    "taint|hrtimer: interrupt took|clocksource|hogged CPU|RT throttling|DL replenish"
)
# The kernel prints this count just before the next message of the same kind, which
# may come many tests later. That message is checked like any other.
RATE_LIMIT = r"^\w+: \d+ callbacks suppressed$"
# Every checker's report has one of these, as has its notice that it gave up.
SERIOUS = "BUG|WARNING|INFO: |Oops|disabled$|turning off|^netmalloc: "
# vmalloc warns when it finds no memory to split a free range, whoever called it.
VMALLOC_SPLIT = r"WARNING: .* at mm/vmalloc\.c:\d+ (alloc_vmap_area|va_alloc)\+"


def without_allocation_reports(log):
    """Each allocator tells of a failure in its own words, at the warning level."""
    return [
        (level, text)
        for level, text in log
        if level != WARNING
        or (re.search(SERIOUS, text) and not re.match(VMALLOC_SPLIT, text))
    ]


def complaints(log, expected):
    allowed = re.compile("|".join([NOISE, RATE_LIMIT, *expected]))
    return [
        text for level, text in log if level <= WARNING and not allowed.search(text)
    ]
