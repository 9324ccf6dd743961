# SPDX-License-Identifier: MIT
"""Works on more data than the machine has memory for, and prints the result.

Usage: arrays.py groupby|numpy MEBIBYTES plain|far|advised|FILE

"far" uses far_arrays(), "advised" also calls the table sequential, and the absolute
path of a file uses numpy.memmap. The time runs from the first allocation.
"""

import contextlib
import importlib
import sys
import time
from typing import Any

import numpy

import netmalloc

COLUMNS, GROUPS, BLOCK = 32, 1000, 1 << 16


def readings(mebibytes: int, place: str) -> Any:
    """Return a row for each sensor. They drift, and report tenths of a degree."""
    shape = COLUMNS, (mebibytes << 17) // COLUMNS
    if place.startswith("/"):
        table = numpy.memmap(place, float, "w+", shape=shape)
    else:
        table = numpy.empty(shape)
    if place == "advised":
        netmalloc.advise(table, "sequential")
    # Drawing every reading anew would take longer than the work that is measured.
    steps = numpy.random.default_rng(1).integers(-1, 2, 2 * BLOCK)
    drift = (200 + steps.cumsum()) / 10
    for number, block in enumerate(table.reshape(-1, BLOCK)):
        block[:] = drift[number * 997 % BLOCK :][:BLOCK]
    return table


def group_by(table: Any) -> float:
    """The mean of each sensor at each site. pandas keeps columns in this layout."""
    import pandas

    frame = pandas.DataFrame(table.T, copy=False)
    sites = (numpy.arange(len(frame), dtype="u2") * 7919) % GROUPS
    return float(frame.groupby(sites).mean().to_numpy().sum())


def standardise(table: Any) -> float:
    """Scale each sensor's readings in place, and then count the outliers."""
    for row in table:
        row -= row.mean()
        row /= row.std()
    return float(sum((abs(row) > 1.5).sum() for row in table))


def main(work: str, mebibytes: str, place: str) -> None:
    if work == "groupby":
        importlib.import_module("pandas")  # before the clock starts
    began = time.monotonic()
    far = place in ("far", "advised")
    with netmalloc.far_arrays() if far else contextlib.nullcontext():
        table = readings(int(mebibytes), place)
        result = group_by(table) if work == "groupby" else standardise(table)
    print("seconds", time.monotonic() - began)
    print("result", round(result, 3))


if __name__ == "__main__":
    main(*sys.argv[1:])
