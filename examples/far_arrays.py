# SPDX-License-Identifier: MIT
"""Keeps a NumPy table in far memory, and passes one of its rows through a topic.

Try it with: ./run.sh exec -- python3 examples/far_arrays.py
"""

import numpy

import netmalloc


def main() -> None:
    netmalloc.set_window("8M")
    with netmalloc.far_arrays():
        table = numpy.arange(4 << 20).reshape(2048, 2048)
    print(f"the table takes {table.nbytes >> 20} MiB")

    netmalloc.advise(table, "evict")
    print(f"pages in the store: {netmalloc.stats()['stored']}")
    netmalloc.advise(table, "sequential")
    print(f"the sum is {table.sum()}")

    # The subscriber would usually be another process, on this machine or another.
    with netmalloc.Subscriber("rows") as inbox, netmalloc.Publisher("rows") as out:
        out.send(table[1000])
        row = numpy.frombuffer(inbox.take(timeout=1), table.dtype)
    print(f"the subscriber got a row from {row[0]} to {row[-1]}")


if __name__ == "__main__":
    main()
