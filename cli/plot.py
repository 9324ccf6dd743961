# SPDX-License-Identifier: MIT
"""plot.py FILE IMAGE: the drawing behind 'netmalloc plot' and 'netmalloc sweep'."""

import csv
import io
import math
import os
import struct
import sys
from pathlib import Path
from typing import Any

try:
    import numpy
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter
except ImportError:
    sys.exit("netmalloc: plots need matplotlib: install python3-matplotlib")

HEADER = struct.Struct("<8sIIQQ")
MAGIC = b"NMTRACE\0"
NOT_FINISHED = 2**64 - 1
FIELDS = {
    "names": ["time_ns", "address", "wait_ns", "pid", "flags"],
    "formats": ["<u8", "<u8", "<u8", "<u4", "<u4"],
}
RECORD_SIZE = 32
FROM_POOL = 4
MAX_POINTS = 300_000
MAX_GAP = 4 << 20


class BadInput(Exception):
    pass


def read_trace(path: Path) -> tuple[Any, str]:
    """Return the records, and a title that admits to what is missing."""
    with path.open("rb") as file:
        header = file.read(HEADER.size)
    if len(header) < HEADER.size:
        raise BadInput("the trace's header is cut short")
    _, version, size, window, dropped = HEADER.unpack(header)
    if version != 1 or not RECORD_SIZE <= size <= 4096:
        raise BadInput(f"trace version {version} with {size}-byte records is not known")
    count, extra = divmod(path.stat().st_size - HEADER.size, size)
    if not count:
        raise BadInput("the trace holds no faults")
    layout: Any = {**FIELDS, "itemsize": size}
    records = numpy.memmap(path, numpy.dtype(layout), "r", HEADER.size, (count,))

    title = f"{count:,} faults, window {window / 2**20:.4g} MiB"
    if dropped == NOT_FINISHED or extra:
        title += " (the trace is cut short)"
    elif dropped:
        title += f" ({dropped:,} more were dropped)"
    return records, title


def close_gaps(addresses: Any) -> Any:
    """Areas lie far apart, so shorten the empty stretches between them."""
    used, place = numpy.unique(addresses, return_inverse=True)
    steps = numpy.diff(used, prepend=used[0]).astype(float)
    steps[steps > MAX_GAP] = MAX_GAP / 4
    return numpy.cumsum(steps)[place] / 2**20


def draw_trace(path: Path, figure: Any) -> None:
    records, title = read_trace(path)
    where, how_long = figure.subplots(2, 1, height_ratios=[2, 1])
    shown = records[:: math.ceil(len(records) / MAX_POINTS)]
    seconds = (shown["time_ns"] - shown["time_ns"].min()) / 1e9
    offsets = close_gaps(shown["address"])
    waited = shown["wait_ns"] > 0
    pooled = (shown["flags"] & FROM_POOL > 0) & ~waited
    kinds = {
        "no wait": ~waited & ~pooled,
        "waited for the store": waited,
        "from the pool": pooled,
    }
    for label, chosen in kinds.items():
        where.plot(
            seconds[chosen], offsets[chosen], ".", ms=2, label=label, rasterized=True
        )
    where.set(title=title, xlabel="seconds", ylabel="address (MiB, gaps shortened)")
    where.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=5)

    waits = records["wait_ns"][records["wait_ns"] > 0] / 1e9
    how_long.set(xlabel="wait", ylabel="faults")
    if not len(waits):
        how_long.set_title("no fault waited for the store")
        return
    edges = numpy.geomspace(waits.min() * 0.9, waits.max() * 1.1, 70)
    how_long.hist(waits, edges, color="C1")
    how_long.set_xscale("log")
    how_long.xaxis.set_major_formatter(EngFormatter(unit="s"))
    for percent, style in (50, "-"), (99, "--"):
        value = numpy.percentile(waits, percent)
        label = f"{percent}%: {value * 1e6:,.0f} µs"
        how_long.axvline(value, color="black", linestyle=style, label=label)
    how_long.legend(loc="upper left", bbox_to_anchor=(1, 1))


def read_sweep(path: Path) -> list[tuple[float, float]]:
    """Read the CSV, also after a spreadsheet has saved it again."""
    data = path.read_bytes()
    wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    delimiter = max(",;\t", key=text.count)
    columns: list[int] = []
    points = []
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    for row in rows:
        cells = [cell.strip().lower() for cell in row]
        if "local_percent" in cells and "slowdown" in cells:
            columns = [cells.index("local_percent"), cells.index("slowdown")]
        elif columns and any(cells):
            try:
                share, slowdown = (float(cells[column]) for column in columns)
            except (ValueError, IndexError):
                raise BadInput(
                    f"line {rows.line_num} needs numbers such as 1.5, not {row}"
                ) from None
            points.append((share, slowdown))
    if not points:
        raise BadInput(
            "it is neither a trace nor a CSV with rows of local_percent and slowdown"
        )
    return sorted(points)


def draw_sweep(path: Path, figure: Any) -> None:
    points = read_sweep(path)
    shares, slowdowns = zip(*points)
    axes = figure.subplots()
    axes.plot(shares, slowdowns, "o-")
    for point in points:
        axes.annotate(f"{point[1]:.2f}", point, (6, 6), textcoords="offset points")
    axes.axhline(1, color="grey", linestyle=":")
    axes.set_xlim(0, max(100, *shares) * 1.08)
    axes.set_ylim(0, max(1, *slowdowns) * 1.15)
    axes.set_xlabel("local memory (% of the peak heap)")
    axes.set_ylabel("slowdown (time / time with all local)")
    axes.grid(alpha=0.3)


def main(source: str, image: str) -> str | None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    try:
        if os.path.exists(image) and os.path.samefile(source, image):
            raise BadInput("the image would overwrite it")
        with open(source, "rb") as file:
            is_trace = file.read(len(MAGIC)) == MAGIC
        (draw_trace if is_trace else draw_sweep)(Path(source), figure)
        figure.savefig(image, dpi=110)
    except OSError as error:
        return f"netmalloc: {error.filename}: {error.strerror}"
    except (BadInput, csv.Error) as error:
        return f"netmalloc: {source}: {error}"
    except ValueError as error:
        return f"netmalloc: {image}: {error}"
    print(f"netmalloc: wrote {image}", file=sys.stderr)
    return None


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
