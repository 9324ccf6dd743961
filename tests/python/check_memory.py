# SPDX-License-Identifier: MIT
"""Far arrays and buffers. guest/test_python.py runs this file inside a guest."""

import ctypes
import errno
import gc
import io
import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy
import pandas
import pytest
import scipy.fft

import netmalloc

KIB, MIB, PAGE = 1 << 10, 1 << 20, 4096
EVERY_SIZE = 1, 4064, 4080, PAGE, 64 * KIB - 1, 64 * KIB, 64 * KIB + 1, MIB + 5


def counter(name):
    return netmalloc.stats()[name]


def is_far(array):
    address = array.__array_interface__["data"][0]
    with open("/proc/self/maps") as maps:
        ranges = [line.split()[0].split("-") for line in maps if "[netmalloc]" in line]
    return any(int(start, 16) <= address < int(end, 16) for start, end in ranges)


def noise(size, seed=1):
    return numpy.random.default_rng(seed).integers(0, 256, size, "u1")


def far_noise(size, seed=1):
    with netmalloc.far_arrays():
        return noise(size, seed)


@pytest.fixture(autouse=True)
def nothing_is_left():
    netmalloc.set_window("1M")
    yield
    if counter("regions"):
        gc.collect()
    assert counter("regions") == 0


def test_the_package_is_typed_and_documented():
    assert "py.typed" in os.listdir(*netmalloc.__path__)
    public = [getattr(netmalloc, name) for name in netmalloc.__all__]
    members = [getattr(it, name) for it in public for name in dir(it) if name[0] != "_"]
    assert len(members) >= 8 and all(it.__doc__ for it in public + members)


@pytest.mark.parametrize(
    "size,pages",
    [
        ("512M", 131072),
        (" 1.5 GiB\n", 393216),
        ("64k", 16),
        (8192, 2),
        (numpy.int64(3 * MIB + 1), 768),
    ],
)
def test_the_window_is_set(size, pages):
    netmalloc.set_window(size)
    assert counter("window") == pages


@pytest.mark.parametrize(
    "size", [8191, 0, -1, 1 << 70, "", "1,5G", "12X", "auto:0", "autox", "1M\0"]
)
def test_a_bad_window_changes_nothing(size):
    with pytest.raises(ValueError, match="8K|percentage|null"):
        netmalloc.set_window(size)
    assert counter("window") == 256


def test_large_arrays_go_far_and_only_inside_the_block():
    with netmalloc.far_arrays():
        with netmalloc.far_arrays():
            made = [numpy.empty(size, "u1") for size in EVERY_SIZE]
        made += [numpy.zeros(size, "u1") for size in EVERY_SIZE]
    assert [*map(is_far, made)] == [size >= 64 * KIB for size in EVERY_SIZE] * 2
    with pytest.raises(KeyError), netmalloc.far_arrays():
        raise KeyError
    assert not is_far(numpy.ones(MIB))


def test_zeros_are_zeros_in_memory_that_was_used_before():
    with netmalloc.far_arrays():
        neighbour = numpy.ones(64 * KIB, "u1")
        for size in EVERY_SIZE:
            numpy.full(size, 7, "u1")
            assert not numpy.zeros(size, "u1").any()
    assert neighbour.all()


def test_temporaries_are_reused_without_their_advice():
    netmalloc.set_window("8M")
    with netmalloc.far_arrays():
        array = numpy.ones(64 * PAGE, "u1")
        netmalloc.advise(array + 1, "keep")
        before = counter("faults")
        for number in range(50):
            assert (array + number)[-1] == number + 1
        assert counter("faults") - before < 25
        netmalloc.set_window("256K")  # too small to keep those pages and others
        netmalloc.advise(array[: 32 * PAGE], "keep")
        for pages in *range(16, 26), 513:
            numpy.empty(pages * PAGE, "u1")
        assert counter("allocated_bytes") <= (64 + 4 * 64) * PAGE
        assert counter("regions") == 5
    assert counter("regions") == 1


def test_small_arrays_are_freed_wherever_malloc_puts_them():
    with netmalloc.far_arrays():
        arrays = [numpy.empty(40, "u1") for _ in range(3000)]
    offsets = {array.__array_interface__["data"][0] % PAGE for array in arrays}
    assert 16 in offsets and 0 not in offsets and not any(n % 16 for n in offsets)


def test_arrays_and_temporaries_page_through_the_window():
    local, before = noise(3 * MIB), netmalloc.stats()
    with netmalloc.far_arrays():
        assert (local ^ 85).sum() == (local.astype("u2") ^ 85).sum()
    after = netmalloc.stats()
    assert after["pages_out"] - before["pages_out"] >= 512
    assert after["pages_in"] - before["pages_in"] >= 512
    assert after["allocated_bytes"] == 0


@pytest.mark.parametrize("old", [100, 64 * KIB - 1, 64 * KIB, MIB + 5])
def test_an_array_is_resized_after_the_block(old):
    expected = noise(old)
    for new in 0, 50, 64 * KIB - 1, 64 * KIB, old + 1, 2 * MIB:
        with netmalloc.far_arrays():
            array = expected.copy()
        array.resize(new, refcheck=False)
        assert (array[:old] == expected[:new]).all() and not array[old:].any()
        assert is_far(array) == (new >= 64 * KIB)


def test_arrays_that_numpy_grows_itself(tmp_path):
    """fromfile() resizes without the GIL."""
    (tmp_path / "numbers").write_text(" ".join(map(str, range(30000))))
    with netmalloc.far_arrays():
        read = numpy.fromfile(tmp_path / "numbers", int, sep=" ")
        counted = numpy.fromiter(range(30000), int)
    assert is_far(read) and is_far(counted)
    assert read.tolist() == counted.tolist() == [*range(30000)]


def test_pandas_and_scipy_follow():
    text = "key,value\n" + "".join(f"{n % 3},{n}\n" for n in range(30000))
    with netmalloc.far_arrays():
        table = pandas.read_csv(io.StringIO(text))
        sums = table.groupby("key")["value"].sum().tolist()
        spectrum = scipy.fft.rfft(numpy.ones(1 << 14))
    assert sums == [sum(range(key, 30000, 3)) for key in range(3)]
    assert is_far(table["value"].to_numpy()) and is_far(spectrum)
    assert spectrum[0] == 1 << 14


def test_more_than_the_store_holds_is_a_memory_error():
    array = far_noise(MIB)
    for size in 1 << 45, 1 << 62:
        with pytest.raises(MemoryError), netmalloc.far_arrays():
            numpy.zeros(size, "u1")
        with pytest.raises(MemoryError):
            array.resize(size, refcheck=False)
    for size in 1 << 45, 1 << 80:
        with pytest.raises(MemoryError, match="store"):
            netmalloc.Buffer(size)
    assert (array == noise(MIB)).all()


@pytest.mark.parametrize("size", [0, *EVERY_SIZE])
def test_a_buffer_is_zeros_and_lives_as_long_as_its_views(size):
    neighbour = netmalloc.Buffer(1)
    memoryview(netmalloc.Buffer(size))[:] = b"x" * size
    buffer = netmalloc.Buffer(size)
    assert len(buffer) == size and bytes(buffer) == bytes(size)
    views = [
        memoryview(buffer),
        numpy.ndarray(size, "u1", buffer),
        (ctypes.c_char * size).from_buffer(buffer),
    ]
    views[0][:] = b"y" * size
    del buffer, neighbour
    while views:
        assert counter("regions") == 1 and bytes(views.pop(0)) == b"y" * size


def test_bad_arguments():
    with pytest.raises(ValueError, match="negative"):
        netmalloc.Buffer(-1)
    for call in netmalloc.Buffer, netmalloc.set_window:
        with pytest.raises(TypeError):
            call(1e6)
    with pytest.raises(TypeError, match="pickle"):
        pickle.dumps(netmalloc.Buffer(1))
    with pytest.raises(TypeError):
        netmalloc.advise([1], "evict")
    with pytest.raises(ValueError, match="'discard': give one of .*sequential"):
        netmalloc.advise(b"", "discard")
    for advice in "sequential", "evict":
        with pytest.raises(ValueError, match="not far memory"):
            netmalloc.advise(numpy.ones(MIB, "u1"), advice)


@pytest.mark.parametrize(
    "view,pages",
    [
        (lambda rows: rows, 64),
        (lambda rows: rows[8:24], 16),
        (lambda rows: rows[23:7:-1, 5].T, 16),
        (lambda rows: rows[:0], 0),
        (lambda rows: rows[1:3].view("datetime64[s]"), 2),
    ],
)
def test_advice_covers_the_span_of_a_view(view, pages):
    rows = far_noise(64 * PAGE).reshape(64, PAGE)
    netmalloc.advise(view(rows), "evict")
    assert counter("stored") == pages
    netmalloc.advise(rows, "random")
    view(rows).copy()
    assert counter("stored") == 0
    assert (rows.ravel() == noise(64 * PAGE)).all()


def test_each_advice_does_what_it_says():
    array = far_noise(64 * PAGE)

    def read_ahead(advice):
        netmalloc.advise(array, "evict")
        before = counter("prefetched")
        netmalloc.advise(array, advice)
        array[0].item()
        return counter("prefetched") - before

    assert read_ahead("random") == 0 and 1 <= read_ahead("sequential") < 64
    assert read_ahead("normal") == 0 and read_ahead("willneed") == 64
    netmalloc.advise(array, "keep")
    other = far_noise(2 * MIB)
    before = counter("pages_in")
    assert (array == noise(64 * PAGE)).all() and counter("pages_in") == before
    with pytest.raises(MemoryError, match="do not fit the window"):
        netmalloc.advise(other, "keep")


@pytest.mark.parametrize("advice", ["normal", "sequential"])
@pytest.mark.parametrize("window", ["1M", "8M"])
def test_many_columns_side_by_side_are_read_ahead(window, advice):
    netmalloc.set_window(window)
    with netmalloc.far_arrays():
        columns = numpy.empty((32, 1024, PAGE), "u1")[:, :128]
    columns[:] = noise(128 * PAGE).reshape(128, PAGE)
    netmalloc.advise(columns, "evict")
    netmalloc.advise(columns, advice)
    before = counter("pages_in"), counter("prefetched")
    for page in range(128):
        columns[:, page, 0].sum()
    fetched = counter("pages_in") - before[0]
    missed = fetched - (counter("prefetched") - before[1])
    assert 32 * 128 <= fetched < 1.25 * 32 * 128, fetched
    assert 0 < missed < 32 * 10, missed


def test_each_thread_has_its_own_block():
    together = threading.Barrier(4)

    @netmalloc.far_arrays()
    def work(seed):
        together.wait(60)
        array = noise(MIB, seed)
        netmalloc.advise(array, "evict")
        return array

    with ThreadPoolExecutor(4) as pool:
        arrays = [*pool.map(work, range(4))]
        assert not is_far(pool.submit(noise, MIB).result())
    for seed, array in enumerate(arrays):
        assert is_far(array) and (array == noise(MIB, seed)).all()


def test_a_child_has_its_own_copy_of_an_array():
    array = far_noise(2 * MIB)
    if not (child := os.fork()):
        try:
            same = (array == noise(2 * MIB)).all() and counter("window") == 256
            array[:] = 0
            array.resize(3 * MIB, refcheck=False)
            del array
            os._exit(0 if same and counter("regions") == 0 else 1)
        finally:
            os._exit(errno.EIO)
    assert os.waitpid(child, 0)[1] == 0 and (array == noise(2 * MIB)).all()


def test_workers_of_multiprocessing(monkeypatch):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(counter, ["window"]) == 256
        assert (pool.apply(far_noise, [2 * MIB]) == noise(2 * MIB)).all()
    monkeypatch.setenv("NETMALLOC_LOCAL", "3M")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(netmalloc.stats)["window"] == 768
