# SPDX-License-Identifier: MIT
"""Topics between two guests on one server."""

import itertools
import signal
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from client import PAGE, POLL, POST, RELEASE, Client, Member, labels_in
from harness import build, network
from harness.cluster import Redis
from harness.guest import quote
from harness.server import Server
from harness.shell import BUILD, ROOT, wait_for
from rig import NETMALLOC, Rig

MIB = 1 << 20
TOPIC, TOPICS = quote(NETMALLOC, "topic"), "/proc/netmalloc/topics"
KEYS = BUILD / "tests/keys"  # Both guests see it, as it is there before they boot.
SECRET = {"topic_key_file": KEYS / "one"}
REPLY, NOTICE, SIZE_IN_NOTICE = 24, 80, 32  # bytes
RELEASE_WITH_TOPICS = "be39567"
OUTAGE = "no longer has our messages|no answer for|no way for topics|is back"


def make_keys():
    KEYS.mkdir(parents=True, exist_ok=True)
    for name in "one", "another":
        (KEYS / name).touch(0o600)
        with (KEYS / name).open("r+") as file:
            file.write(f"{name} key for tests")


make_keys()


@pytest.fixture(scope="module")
def second_rig():
    second = Rig(tap=1)
    yield second
    second.stop()


@pytest.fixture
def peer(rig, second_rig):
    """The subscribers' machine. The publishers are on the rig's."""
    second_rig.begin(rig.kernel, loaded=False, kmemleak=rig.kmemleak)
    second_rig.server = None
    yield second_rig
    rig.end_processes()
    second_rig.end()


def connect(rig, peer, far=None, **parameters):
    rig.load(**parameters)
    peer.load(**parameters | {"server": (far or rig.server).address})


def unsent(rig):
    lines = rig.guest.read(TOPICS).splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("unsent"))


def drained(topic_driver, last):
    *seeds, _, missed = topic_driver.ask(f"drain {last}").split()
    return [int(seed) for seed in seeds], int(missed)


@pytest.mark.parametrize(
    "store", [pytest.param("built-in", marks=pytest.mark.every_kernel), "redis"]
)
def test_messages_cross_in_order_and_outlive_their_machine(rig, peer, store):
    if store == "redis":
        redis = rig.own(Redis())
        rig.new_server("--store", f"redis://{redis.address}")
    connect(rig, peer)
    publisher = rig.topic_driver().do(f"publish {MIB} 1")
    wait_for(lambda: not unsent(rig), "the answer that nobody subscribes")
    assert rig.counter("bytes_sent") < PAGE
    deep, shallow = peer.topic_driver().do("subscribe 64"), peer.topic_driver().do(
        "subscribe 2"
    )
    here = rig.topic_driver().do("subscribe 64")
    stranger = peer.topic_driver(prefix="exec setpriv --reuid 65534").do("subscribe 1")
    publisher.do("publish 8 2 20", f"publish {MIB + 8} 22 2")
    everything = [*range(2, 24)], 0
    assert drained(deep, 23) == drained(here, 23) == everything
    assert stranger.ask("drain 0 100") == "missed 0"
    rig.end_processes()
    rig.unload()
    assert drained(shallow, 23) == ([22, 23], 20)
    if store == "redis":
        wait_for(lambda: "}:" not in redis.ask("keys", "*[0-9]}*"), "no pages")
    else:
        wait_for(lambda: not rig.held(), "no pages")


@pytest.mark.every_kernel(but="debug")
def test_pages_are_fetched_when_touched_and_once_for_a_machine(rig, peer):
    connect(rig, peer)
    pages = 4096
    subscribers = [peer.topic_driver().do("subscribe 1") for _ in range(4)]
    publisher = rig.topic_driver()

    def share_received(*steps, readers=1):
        before = peer.counter("bytes_received")
        for subscriber in subscribers[:readers]:
            for step in steps:
                subscriber.tell(step)
        assert {each.answer() for each in subscribers[:readers] for _ in steps} == {
            "ok"
        }
        return (peer.counter("bytes_received") - before) / (pages * PAGE)

    publisher.do(f"publish {pages * PAGE} 1")
    assert share_received("take", readers=4) < 0.001
    assert pages < rig.held() < 1.01 * pages
    assert 0.009 < share_received(f"check {pages // 2} {pages // 100}") < 0.03
    assert 0.009 < share_received(f"check 50 {pages // 100} 99") < 0.03
    assert 0.94 < share_received(f"check 0 {pages}", readers=4) < 1.03
    assert peer.counter("topic_pages") == pages
    assert share_received("scribble", f"check 0 {pages}", "release") < 0.001
    for subscriber in subscribers[1:]:
        assert rig.held()
        subscriber.process.signal(signal.SIGKILL)
    wait_for(lambda: not rig.held(), "the message to leave the store")


def publishing_through_a_proxy(rig, peer, **parameters):
    connect(rig, peer, **parameters)
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, **parameters)
    proxy.record()
    return proxy


@pytest.mark.parametrize(
    "secret",
    [{}, pytest.param(SECRET, marks=pytest.mark.every_kernel)],
    ids=["plain", "secret"],
)
def test_a_wrong_or_lost_page_is_a_bus_error(rig, peer, secret):
    server = rig.new_server()
    proxy = publishing_through_a_proxy(rig, peer, **secret)
    subscriber = peer.topic_driver().do("subscribe 2")
    rig.topic_driver().do(f"publish {200 * PAGE} 1 2")
    wait_for(lambda: "received 2" in peer.guest.read(TOPICS), "both notices")
    owner, address = struct.unpack("<16xI4xQ", labels_in(proxy.seen["up"], POST)[0])
    vandal = Member(server)
    vandal.put(owner, {address + 30 * PAGE: bytes(PAGE)}, tag=1 << 60)
    subscriber.do("take", "check 0 30", "check 31 9")
    assert subscriber.ask("check 30 1") == "SIGBUS"
    assert peer.logged("SIGBUS in a message: .*wrong page")

    for each in rig, peer:
        each.allow_log(OUTAGE)
    server.stop()
    rig.new_server(port=server.port)
    assert subscriber.ask("check 199 1") == "SIGBUS"
    assert peer.logged("SIGBUS in a message: .*no longer has the page")
    assert subscriber.do("check 0 30").ask("drain 0 100") == "missed 1"


def test_a_repeated_or_damaged_notice_is_never_delivered(rig, peer):
    def is_a_notice(data):
        return len(data) == REPLY + NOTICE and data[0] == POLL

    def change_the_next_notice(change):
        def tamper(data):
            if not is_a_notice(data):
                return data
            proxy.tamper.clear()
            return data[:REPLY] + change(data[REPLY:])

        proxy.tamper["down"] = tamper

    def shorten(notice):
        size = struct.pack("<Q", PAGE)
        return notice[:SIZE_IN_NOTICE] + size + notice[SIZE_IN_NOTICE + len(size) :]

    proxy, seen = rig.new_proxy(), []
    connect(rig, peer, far=proxy)
    subscriber, publisher = peer.topic_driver().do("subscribe 4"), rig.topic_driver()
    change_the_next_notice(lambda notice: seen.append(notice) or notice)
    publisher.do(f"publish {20 * PAGE} 1")
    subscriber.do("take")

    change_the_next_notice(lambda notice: seen[0])
    publisher.do("publish 8 2")
    assert drained(subscriber, 2) == ([2], 0) and not proxy.tamper

    change_the_next_notice(shorten)
    publisher.do(f"publish {2 * PAGE} 3")
    wait_for(lambda: not proxy.tamper, "its notice")
    publisher.do("publish 8 4")
    assert drained(subscriber, 4) == ([4], 1) and peer.counter("errors_checksum") == 1
    subscriber.do("check 0 20")


@pytest.mark.parametrize("parameter", ["key_file", "topic_key_file"])
def test_with_either_key_nothing_crosses_in_the_clear(rig, peer, parameter):
    settings = {"encrypt": None, parameter: KEYS / "one"}
    if parameter == "key_file":
        rig.key = (KEYS / "one").read_bytes()
        rig.new_server("--key-file", KEYS / "one")
    proxy = publishing_through_a_proxy(rig, peer, **settings)
    receiver = peer.guest.start(f"exec {TOPIC} receive --count 1 camera/left")
    peer.topic_driver().do("subscribe 1")
    wait_for(lambda: "subscribers 2" in peer.guest.read(TOPICS), "the receiver")
    rig.run(f"yes plain text | head -c 99999 | {TOPIC} send camera/left")
    assert receiver.check() == ("plain text\n" * 9999)[:99999]
    sent = bytes(proxy.seen["up"])
    assert len(sent) > 99999 and b"plain" not in sent and b"camera" not in sent

    rig.load(**settings | {"topic_key_file": KEYS / "another"})
    rig.topic_driver().do(f"publish {MIB} 1")
    wait_for(lambda: not unsent(rig), "the answer that nobody subscribes")
    assert rig.counter("bytes_sent") < PAGE


@pytest.mark.every_kernel
def test_no_new_connection_carries_on_the_nonces_of_an_old_one(rig, peer):
    """A machine that is restored from a snapshot has to connect anew."""
    rig.new_server()
    proxy = publishing_through_a_proxy(rig, peer, **SECRET)
    subscriber, publisher = peer.topic_driver().do("subscribe 9"), rig.topic_driver()
    for seed in 1, 3, 5:
        publisher.do(f"publish 8 {seed} 2")
        assert drained(subscriber, seed + 1) == ([seed, seed + 1], 0)
        wait_for(lambda: not unsent(rig), "the last answer")
        proxy.flowing.clear()
        if seed == 5:  # this one gets its label before the connection breaks
            publisher.do("publish 8 99")
        proxy.cut()
        proxy.flowing.set()
    assert drained(subscriber, 99) == ([99], 0)
    labels = [struct.unpack("<16xI4xQ", x) for x in labels_in(proxy.seen["up"], POST)]
    owners, addresses = zip(*labels[::2])
    assert [*owners] == sorted(set(owners)) and len(owners) == 4
    assert all(abs(a - b) > MIB for a, b in itertools.combinations(addresses, 2))
    assert labels[1] == (owners[0], addresses[0] + 2 * PAGE)


def test_a_message_waits_through_an_outage_until_ctrl_c(rig, peer):
    rig.load(**SECRET)
    proxy = rig.new_proxy()
    peer.load_defaults(server=proxy.address, **SECRET)
    peer.allow_log(OUTAGE + "|SIGBUS in a message: Ctrl-C")
    subscriber = peer.topic_driver().do("handle-sigint", "subscribe 1")
    rig.topic_driver().do(f"publish {MIB} 1")
    subscriber.do("take")
    proxy.flowing.clear()
    subscriber.tell("check 100 1")
    assert subscriber.answer(0.5) is None
    subscriber.process.signal(signal.SIGINT)
    assert subscriber.answer(60) == "SIGBUS"
    proxy.flowing.set()
    subscriber.do("check 100 1")


def test_the_secret_is_not_the_key_of_the_server(rig):
    key = SECRET["topic_key_file"]
    rig.key = open(key, "rb").read().rstrip(b"\n")
    rig.new_server("--key-file", key)
    assert rig.try_load(key_file=key, **SECRET).status
    assert rig.logged("must hold another key")
    assert rig.try_load(key_file=key, topic_key_file="/absent").status
    assert rig.logged("topic_key_file=/absent: cannot read")


@pytest.mark.parametrize(
    "secret",
    [pytest.param({}, marks=pytest.mark.every_kernel), SECRET],
    ids=["plain", "secret"],
)
def test_broken_connections_lose_and_repeat_nothing(rig, peer, secret):
    proxy = rig.new_proxy()
    connect(rig, peer, server=proxy.address, far=proxy, **secret)
    subscriber, publisher = peer.topic_driver().do("subscribe 40"), rig.topic_driver()
    publisher.do("publish 8 1")
    assert drained(subscriber, 1) == ([1], 0)
    proxy.cut_within = 40_000
    for seed in range(2, 32, 5):
        publisher.do(f"publish {2 * PAGE} {seed} 5")
        proxy.cut()
        assert drained(subscriber, seed + 4) == ([*range(seed, seed + 5)], 0)
    proxy.cut_within = None


@pytest.mark.parametrize("store", ["memory", "file"])
def test_an_outage_stalls_or_counts_and_holds_nobody_up(rig, peer, store, tmp_path):
    options = ["--store", f"file:{tmp_path}/store", "--capacity", "64M"]
    options *= store == "file"
    server = rig.new_server(*options)
    connect(rig, peer, timeout=2)
    for each in rig, peer:
        each.allow_log(OUTAGE)
    subscriber, here = peer.topic_driver().do("subscribe 3"), rig.topic_driver().do(
        "subscribe 50"
    )
    publisher = rig.topic_driver().do(f"publish {MIB} 1")
    subscriber.do("take")
    server.stop()
    publisher.do("publish 8 2 20")
    rig.run("sleep 1.1")  # an answer drops older messages that are beyond the depth
    wait_for(lambda: rig.logged("no answer for"), "the time-out")
    publisher.do("publish 8 22")
    assert drained(here, 22) == ([*range(1, 23)], 0) and unsent(rig) == 21
    rig.new_server(*options, port=server.port)
    seeds, missed = drained(subscriber, 22)
    assert seeds[-3:] == [20, 21, 22] and seeds[:-3] in ([], [2])
    assert len(seeds) + missed == 21
    assert subscriber.ask("check 0 256") == ("ok" if options else "SIGBUS")
    peer.allow_log("SIGBUS in a message")


@pytest.mark.parametrize("asked_before", [False, True])
def test_messages_of_short_lived_publishers_outlast_an_outage(rig, peer, asked_before):
    """The depth that a publisher was last told, if any, says nothing of the present."""
    proxy = rig.new_proxy()
    connect(rig, peer, server=proxy.address)
    rig.allow_log(OUTAGE)
    if asked_before:
        rig.topic_driver().do("publish 8 99")
        wait_for(lambda: not unsent(rig), "the answer that nobody subscribes")
    receiver = peer.guest.start(f"exec {TOPIC} receive --count 6 camera/left")
    wait_for(lambda: "no publisher" in receiver.err, "its notice")
    proxy.refusing = True
    proxy.cut()
    rig.run(
        f"for n in 1 2 3 4 5 6; do echo $n | {TOPIC} send camera/left; sleep .3; done"
    )
    proxy.refusing = False
    assert receiver.check(30).split() == [*"123456"] and "missed" not in receiver.err
    peer.topic_driver().do("subscribe 1")
    sent = rig.guest.attempt(f"echo | {TOPIC} send camera/left")
    assert "has no subscriber;" not in sent.err


@pytest.mark.parametrize("limit,kept", [("max", 80), ("256M", 64)])
def test_an_outage_takes_a_bounded_part_of_a_new_publishers_memory(rig, limit, kept):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.allow_log(OUTAGE)
    proxy.refusing = True
    publisher = rig.topic_driver(prefix=rig.cgroup(limit)[1]).do(f"flood {MIB} 80")
    assert kept <= unsent(rig) <= kept + 1
    eighth = rig.number("/proc/meminfo", "MemTotal") // 8192
    publisher.do(f"flood {MIB} {eighth}")
    most = eighth if limit == "max" else kept
    assert most <= unsent(rig) <= most + 1
    proxy.refusing = False
    wait_for(lambda: not unsent(rig), "the answer that nobody subscribes")


@pytest.mark.every_kernel
def test_the_limit_of_a_user_covers_messages_from_afar_and_unsent_ones(rig, peer):
    proxy = rig.new_proxy()
    connect(rig, peer, topic_user_limit="4M")
    rig.load(server=proxy.address, topic_user_limit="8M")
    subscriber, publisher = peer.topic_driver().do("subscribe 99"), rig.topic_driver()
    publisher.do(f"publish {5 * MIB} 1")
    wait_for(lambda: subscriber.ask("drain 0 100") == "missed 1", "the news")
    assert peer.logged("topic_user_limit")
    wait_for(lambda: not unsent(rig), "the last answer")
    proxy.flowing.clear()
    publisher.do(f"publish {MIB} 2 12")
    assert unsent(rig) == 8
    proxy.flowing.set()
    wait_for(lambda: "received 8" in peer.guest.read(TOPICS), "the messages")
    assert drained(subscriber, 13) == ([10, 11, 12, 13], 9)


def test_an_upload_outlasts_the_timeout_but_not_the_module(rig, peer):
    def publish_while_the_link_fails(seed):
        proxy.record()
        proxy.tamper["up"] = lambda data: data * (len(proxy.seen["up"]) < 20 * PAGE)
        publisher.do(f"publish {MIB} {seed}")
        wait_for(lambda: len(proxy.seen["up"]) >= 20 * PAGE, "the upload")

    rig.new_server()
    proxy = publishing_through_a_proxy(rig, peer, timeout=2)
    rig.allow_log(OUTAGE)
    subscriber, publisher = peer.topic_driver().do("subscribe 2"), rig.topic_driver()
    publish_while_the_link_fails(1)
    wait_for(lambda: rig.logged("no answer for"), "the time-out")
    proxy.tamper.clear()
    proxy.cut()
    assert drained(subscriber, 1) == ([1], 0)

    rig.server = None  # it keeps half a message until the grace ends
    publish_while_the_link_fails(2)
    rig.end_processes()
    rig.unload()
    assert rig.logged("some messages were never sent")


@pytest.mark.parametrize("secret", [{}, SECRET], ids=["plain", "secret"])
def test_a_machine_that_vanishes_leaves_nothing_in_the_store(rig, peer, secret):
    rig.new_server("--grace", "1")
    proxy, near = rig.new_proxy(), rig.new_proxy()
    connect(rig, peer, server=near.address, far=proxy, **secret)
    peer.allow_log(OUTAGE)
    subscriber, publisher = peer.topic_driver().do("subscribe 2"), rig.topic_driver()
    publisher.do(f"publish {MIB} 1")
    subscriber.do("wait")
    proxy.refusing = True
    proxy.cut()
    publisher.do(f"publish {MIB} 2 9")
    wait_for(lambda: not unsent(rig) and not rig.held(), "the store to be empty")
    proxy.refusing = False
    wait_for(lambda: peer.logged("away for too long"), "its return")
    peer.topic_driver().do("subscribe 1")
    near.cut()  # with a secret, the next message then has another owner
    publisher.do("publish 8 11")
    assert drained(subscriber, 11) == ([11], 10)


def test_subscribing_waits_for_the_server_once_topics_have_reconnected(rig):
    """After an outage, the connections of topics may be the first to return."""
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.topic_driver().do("subscribe 1")
    second = rig.topic_driver().do("publish 8 1")
    proxy.topics_only = True
    proxy.cut()
    wait_for(lambda: rig.counter("reconnects") >= 4, "the connections of topics")
    proxy.flowing.clear()
    second.tell("subscribe 2")
    early = second.answer(1)
    proxy.topics_only = False
    proxy.flowing.set()
    assert early is None and second.answer() == "ok"


@pytest.mark.parametrize("cause", ["the store is full", "share of the store"])
def test_a_message_that_does_not_fit_in_the_store_is_missed(rig, peer, cause):
    options = ["--capacity=16M"] + ["--topic-quota=2M"] * ("share" in cause)
    neighbour = Client(rig.new_server(*options))
    taken = neighbour.fill(1, 14 * MIB // PAGE)
    connect(rig, peer)
    subscriber = peer.topic_driver().do("subscribe 2")
    publisher = rig.topic_driver().do(f"publish {3 * MIB} 1")
    wait_for(lambda: subscriber.ask("drain 0 100") == "missed 1", "the news")
    wait_for(lambda: rig.held() == taken, "its first pages to go")
    publisher.do(f"publish {MIB} 2")
    assert drained(subscriber, 2) == ([2], 1) and rig.logged(cause)
    neighbour.call(RELEASE)


@pytest.mark.every_kernel
def test_a_thread_that_waits_for_a_page_can_be_killed(rig, peer):
    proxy = rig.new_proxy()
    connect(rig, peer, far=proxy)
    subscriber = peer.topic_driver().do("subscribe 1")
    rig.topic_driver().do(f"publish {MIB} 1")
    subscriber.do("take")
    proxy.flowing.clear()
    subscriber.tell("check 0 256")
    assert subscriber.answer(0.5) is None
    assert "netmalloc-message" in peer.guest.read(f"/proc/{subscriber.pid}/maps")
    subscriber.process.signal(signal.SIGKILL)
    subscriber.process.wait(30)
    proxy.flowing.set()
    wait_for(lambda: not rig.held(), "the message to go")


@pytest.mark.guest(needs="FAILSLAB")
@pytest.mark.every_kernel
def test_allocation_failures(rig, peer):
    connect(rig, peer)
    subscriber = peer.topic_driver().do("subscribe 1")
    rig.topic_driver().do(f"publish {MIB} 1")
    subscriber.do("take")
    peer.inject_failures(percent=2)
    peer.allow_log("VM_FAULT_OOM leaked")
    subscriber.do("starve 60")


@pytest.fixture
def released(rig):
    """A checkout of the last release, with its module built."""
    if subprocess.run(
        ["git", "cat-file", "-e", RELEASE_WITH_TOPICS], cwd=ROOT
    ).returncode:
        pytest.skip(f"this checkout's history lacks {RELEASE_WITH_TOPICS}")
    with tempfile.TemporaryDirectory(dir=BUILD) as tree:
        build.release(rig.kernel, RELEASE_WITH_TOPICS, Path(tree))
        yield Path(tree)


@pytest.mark.full
@pytest.mark.guest(usual=True)
def test_the_released_module_and_server_work_with_ours(rig, peer, released):
    both = rig, peer
    for checkout in released, ROOT:
        rig.server = rig.own(Server(network.HOST, checkout=checkout))
        proxy = rig.new_proxy()
        rig.load(server=proxy.address, **SECRET)
        peer.unload()
        settings = (
            f"server={proxy.address}",
            f"topic_key_file={KEYS}/one",
        )
        peer.run(quote("insmod", released / "netmalloc.ko", *settings))
        subscribers = [
            each.topic_driver(name).do("subscribe 64") for each, name in zip(both, "ab")
        ]
        for each, name in zip(both, "ba"):
            each.allow_log(OUTAGE)
            each.memory_driver().do("alloc 100", "fill 0 100 1", "check 0 100 1")
            publisher = each.topic_driver(name)
            for seed in 1, 21:
                publisher.do(f"publish {3 * PAGE} {seed} 20")
                proxy.cut()
        for subscriber in subscribers:
            assert drained(subscriber, 40) == ([*range(1, 41)], 0)
        for each in both:
            each.end_processes()
        peer.unload()
        rig.unload()
