# SPDX-License-Identifier: MIT
"""Topics on one machine, and the command."""

import os

import pytest

from harness.guest import quote
from harness.shell import wait_for
from rig import NETMALLOC

MIB = 1 << 20
TOPIC = quote(NETMALLOC, "topic")
STATE = "/sys/module/netmalloc/initstate"  # It claims to have 4,096 bytes.


@pytest.mark.every_kernel
def test_no_byte_of_a_message_leaves_the_machine(rig):
    subscriber, publisher = rig.topic_driver().do("subscribe 4"), rig.topic_driver()
    before = rig.counter("bytes_sent")
    publisher.do(f"publish {MIB} 1 3")
    assert subscriber.ask("drain 3") == "1 2 3 missed 0"
    wait_for(lambda: not rig.counter("topic_pages"), "the messages to go")
    assert rig.counter("bytes_sent") - before < 4096 and not rig.held()


@pytest.mark.every_kernel
def test_messages_are_charged_to_the_publisher(rig):
    path, inside = rig.cgroup("32M")
    subscriber = rig.topic_driver().do("subscribe 1")
    publisher = rig.topic_driver(prefix=inside).do(f"publish {16 * MIB} 1")
    assert 16 * MIB < int(rig.guest.read(f"{path}/memory.current")) < 20 * MIB
    assert publisher.ask(f"borrow {20 * MIB}") == "ENOMEM"
    assert subscriber.ask("drain 1") == "1 missed 0"
    current = f"{path}/memory.current"
    wait_for(lambda: int(rig.guest.read(current)) < 4 * MIB, "its memory to go")


def without_topics(data):
    """Clear the flag in the server's challenge."""
    if len(data) == 32 and data.startswith(b"NMAL"):
        return data[:8] + bytes([data[8] & 1]) + data[9:]
    return data


@pytest.mark.parametrize(
    "setting,why",
    [
        ({"server": "local"}, "the store is not a server"),
        ({"protocol": 1}, "protocol 1 has no topics"),
        ({"encrypt": None}, "give key_file="),
        ({"topics": "local"}, "the module has topics=local"),
        ({}, "the server is too old"),
    ],
    ids=["local", "protocol1", "default", "parameter", "old"],
)
def test_confined_topics_work_and_say_why(rig, setting, why):
    proxy = rig.new_proxy()
    if not setting:
        proxy.tamper["down"] = without_topics
    rig.load(**{"server": proxy.address} | setting)
    proxy.record()
    subscriber = rig.topic_driver().do("subscribe 2")
    assert why in rig.guest.attempt(f"echo 12345678 | {TOPIC} send camera/left").err
    assert subscriber.ask("take") == "ok" and not proxy.seen["up"]
    assert why in rig.guest.attempt(f"{TOPIC} list").err
    assert why in rig.guest.attempt(quote(NETMALLOC, "doctor")).out
    assert len(rig.logged(f"topics stay on this machine: .*{why}")) == 1
    rig.stored_driver(10).do("check 0 10 1")


def test_the_command(rig):
    name, data = quote('a b/é\\"$x'), os.urandom(300_001)
    (rig.guest.share / "data").write_bytes(data)
    (rig.guest.share / "empty").write_bytes(b"")
    receiver = rig.guest.start(f"exec {TOPIC} receive --count 5 {name}")
    listed = wait_for(lambda: rig.run(f"{TOPIC} list").splitlines()[1:], "its line")
    assert listed[0].split(None, 5) == [*"01000", 'a b/\\xc3\\xa9\\x5c"$x']
    send = f"cd {rig.guest.share}; {TOPIC} send {name}"
    assert "absent: No such file" in rig.guest.attempt(f"{send} data absent").err
    rig.run(f"{send} data empty /proc/sys/kernel/ostype {STATE}")
    rig.run(f"cat {rig.guest.share}/data | {TOPIC} send {name}")
    assert receiver.check().encode("latin-1") == data + b"Linux\nlive\n" + data
    for words, cause in {
        "receive --depth 0 x": "from 1 to 65536",
        "receive --count -1 x": "--count takes a number",
        "send ''": "1 to 255 bytes",
        "send --count 1 x": "are for receive",
        "receive": "the name of one topic",
    }.items():
        process = rig.guest.attempt(f"{TOPIC} {words}")
        assert process.status == 2 and cause in process.err
