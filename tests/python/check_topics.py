# SPDX-License-Identifier: MIT
"""Topics from Python. guest/test_python.py runs this file inside a guest."""

import asyncio
import copy
import ctypes
import gc
import multiprocessing
import os
import pickle
import select
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
import pytest

from netmalloc import Publisher, Subscriber

# The module maps the first 2 MiB of a buffer at once, and the rest when touched.
SIZE = 3 << 20
NAME = "caméra/left"
SYS_POLL = "7"


def mapped_messages():
    return Path("/proc/self/maps").read_text().count("[netmalloc-message]")


def published():
    return Path("/proc/netmalloc/topics").read_text().split("published ")[1].split()[0]


def wait_until_polling(thread):
    call = Path(f"/proc/self/task/{thread.native_id}/syscall")
    while call.read_text().split()[0] != SYS_POLL:
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def nothing_is_left():
    descriptors = os.listdir("/proc/self/fd")
    yield
    if mapped_messages():
        gc.collect()
    assert mapped_messages() == 0
    assert not {*os.listdir("/proc/self/fd")} - {*descriptors}


@pytest.fixture
def out():
    with Publisher(NAME) as publisher:
        yield publisher


@pytest.fixture
def inbox():
    with Subscriber(NAME, depth=4) as subscriber:
        yield subscriber


def frame_number(view):
    """Return the number of the physical page behind the start of a view."""
    array = numpy.frombuffer(view, "u1")
    array[0].item()
    with open("/proc/self/pagemap", "rb", buffering=0) as pagemap:
        pagemap.seek(array.ctypes.data // 4096 * 8)
        return int.from_bytes(pagemap.read(8), "little") % (1 << 55)


def test_a_borrowed_buffer_is_published_without_a_copy(out, inbox):
    with out.borrow(SIZE) as buffer:
        numpy.frombuffer(buffer, "u1")[:] = 7
        filled = frame_number(buffer)
        assert published() == "0"
    assert mapped_messages() == 0
    with pytest.raises(ValueError, match="released"):
        buffer[0] = 1
    frame = numpy.frombuffer(inbox.take(timeout=1), "u1")
    assert frame.size == SIZE and (frame == 7).all()
    assert frame_number(frame) == filled != 0


def test_a_message_cannot_be_written(out, inbox):
    out.send(b"abc")
    message = inbox.take(0)
    with pytest.raises(TypeError):
        message[0] = 1
    for source in message, message.obj:
        with pytest.raises(ValueError):
            numpy.ndarray(3, "u1", source).setflags(write=True)
        with pytest.raises(TypeError):
            ctypes.c_char.from_buffer(source)


def test_an_exception_drops_the_buffer(out):
    with pytest.raises(KeyError), out.borrow(SIZE) as buffer:
        buffer[0] = 1
        raise KeyError
    assert published() == "0" and mapped_messages() == 0


class OnlyAReference:
    """As torch.frombuffer(): it keeps the address and the object, but no export."""

    def __new__(cls, buffer):
        address = numpy.frombuffer(buffer, "u1").ctypes.data
        array = (ctypes.c_ubyte * SIZE).from_address(address)
        array.owner = buffer
        return array


VIEWS = {
    "slice": lambda buffer: buffer[:],
    "frombuffer": lambda buffer: numpy.frombuffer(buffer, "u1"),
    "ndarray": lambda buffer: numpy.ndarray(SIZE, "u1", buffer),
    "export": pickle.PickleBuffer,
    "reference": OnlyAReference,
}


@pytest.mark.parametrize("kind", VIEWS)
def test_a_view_that_outlives_its_block_cannot_reach_the_message(out, inbox, kind):
    with out.borrow(SIZE) as buffer:
        view = VIEWS[kind](buffer)
        buffer[:] = b"a" * SIZE
    del buffer
    out.close()
    left = memoryview(view).cast("B")
    assert left == b"a" * SIZE
    left[:] = bytes(SIZE)
    assert inbox.take(0).tobytes() == b"a" * SIZE


@pytest.mark.parametrize("kind", VIEWS)
def test_a_view_keeps_its_message_after_the_subscriber_has_closed(out, inbox, kind):
    out.send(b"b" * SIZE)
    view = VIEWS[kind](inbox.take(0))
    inbox.close()
    assert "subscribers 0" in Path("/proc/netmalloc/topics").read_text()
    out.send(bytes(SIZE))
    out.close()
    assert bytes(view) == b"b" * SIZE and mapped_messages() == 1
    del view
    assert mapped_messages() == 0


def test_a_message_can_be_released_early(out, inbox):
    out.send(b"abc")
    with inbox.take(0) as message:
        export = pickle.PickleBuffer(message)
        with pytest.raises(BufferError):
            message.release()
        export.release()
    assert mapped_messages() == 0


def test_any_buffer_can_be_sent(out, inbox):
    table = numpy.arange(12.0).reshape(3, 4)
    dates = numpy.arange(6).astype("datetime64[s]")
    for data in table, table.T, table[::-1, 1], table[:0], dates[::2], numpy.array(1):
        out.send(data)
        assert inbox.take(0) == data.tobytes()
    for data in b"", bytearray(b"abc"), memoryview(b"abcdef")[::2], ctypes.c_int(5):
        out.send(data)
        assert inbox.take(0) == bytes(data)
    with pytest.raises(TypeError):
        out.send("text")


def test_the_newest_messages_are_kept(out, inbox):
    for number in range(7):
        out.send(bytes([number]))
    assert [inbox.take(0)[0] for _ in range(4)] == [3, 4, 5, 6] and inbox.missed == 3


@pytest.mark.parametrize("timeout", [0, 0.4])
def test_a_timeout(inbox, timeout):
    began = time.monotonic()
    with pytest.raises(TimeoutError, match=NAME):
        inbox.take(timeout)
    assert time.monotonic() - began >= timeout


def test_bad_arguments(out, inbox):
    for name in "", "a\nb", "x" * 256:
        for kind in Publisher, Subscriber:
            with pytest.raises(ValueError, match="name is 1 to 255 bytes"):
                kind(name)
    with pytest.raises(ValueError, match="null"):
        Publisher("a\0b")
    for depth in 0, -1, 65537, (1 << 32) + 1:
        with pytest.raises(ValueError, match="depth|negative"):
            Subscriber(NAME, depth)
    for timeout in -1, float("nan"):
        with pytest.raises(ValueError, match="timeout"):
            inbox.take(timeout)
    for size in -1, (16 << 30) + 1, 1 << 80:
        with pytest.raises(ValueError, match="negative|16 GiB"), out.borrow(size):
            pass
    with pytest.raises(MemoryError, match="topic_user_limit"), out.borrow(16 << 30):
        pass
    for duplicate in copy.copy, pickle.dumps:
        with pytest.raises(TypeError, match="open the topic by its name"):
            duplicate(inbox)


def test_a_closed_topic_says_so(out, inbox):
    with pytest.raises(ValueError, match="closed"), out.borrow(1):
        out.close()
    inbox.close()
    for call in lambda: out.send(b""), inbox.take, inbox.fileno, out.__enter__:
        with pytest.raises(ValueError, match="closed"):
            call()
    assert out.closed and [*inbox] == []


def test_another_thread_runs_during_a_wait_and_can_end_it(out, inbox):
    seen, arrived = [], threading.Event()

    def receive():
        for message in inbox:
            seen.append(bytes(message))
            arrived.set()

    thread = threading.Thread(target=receive, daemon=True)
    thread.start()
    wait_until_polling(thread)
    out.send(b"one")
    assert arrived.wait(60)
    wait_until_polling(thread)
    inbox.close()
    thread.join(60)
    assert seen == [b"one"] and not thread.is_alive()


def test_ctrl_c_ends_a_wait(inbox):
    def interrupt():
        wait_until_polling(threading.main_thread())
        os.kill(os.getpid(), signal.SIGINT)

    thread = threading.Thread(target=interrupt)
    with pytest.raises(KeyboardInterrupt):
        thread.start()
        inbox.take()
    thread.join()


def test_select_and_asyncio(out, inbox):
    async def receive():
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(inbox, ready.set)
        loop.call_soon(out.send, b"one")
        await asyncio.wait_for(ready.wait(), 60)
        assert select.select([inbox], [], [], 0)[0] == [inbox]
        return inbox.take(0)

    assert asyncio.run(receive()) == b"one"
    assert select.select([inbox], [], [], 0)[0] == []


def test_threads_share_both_ends(out):
    def send(first):
        for number in range(first, first + 50):
            with out.borrow(5000) as buffer:
                buffer[-1] = number

    def take(_):
        return [inbox.take(60)[-1] for _ in range(50)]

    with Subscriber(NAME, 200) as inbox, ThreadPoolExecutor(8) as pool:
        taken = pool.map(take, range(4))
        assert [*pool.map(send, range(0, 200, 50))] == [None] * 4
        assert sorted(sum(taken, [])) == [*range(200)]


def test_a_child_keeps_a_buffer_that_its_parent_has_published(out, inbox):
    def child():
        assert inbox.take(60)[-1] == 0
        buffer[-1] = 1  # on a page that neither has touched
        inbox.close()

    with out.borrow(SIZE) as buffer:
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
    process.join()
    out.send(b"after")
    assert process.exitcode == 0 and inbox.take(0) == b"after"


def test_a_process_that_was_spawned_opens_the_topic_by_name(inbox):
    code = f"import netmalloc; netmalloc.Publisher({NAME!r}).send(b'hello')"
    process = multiprocessing.get_context("spawn").Process(target=exec, args=[code])
    process.start()
    assert inbox.take(200) == b"hello"
    process.join()
