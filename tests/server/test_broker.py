# SPDX-License-Identifier: MIT
"""The server's side of topics, on each store."""

import gzip
import re
import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from client import (
    DROP,
    FULL,
    OFFER,
    POLL,
    POST,
    RELEASE,
    REMOVE,
    SUBSCRIBE,
    Client,
    Member,
    pages_held,
)
from harness.cluster import Cluster, Redis
from harness.server import Server
from harness.shell import ROOT, wait_for

TOPIC, OTHER = b"\xff" * 16, bytes(16)
OPTIONS = "127.0.0.1", "--grace", "1"


def topic(user, number=0):
    return struct.pack(">I10xH", user, number)


def documented_user(nodes):
    text = (ROOT / "man/netmalloc-server.8").read_text()
    rights = re.search(r"ACL SETUSER .*?(~.*?)\n\.EE", text, re.S)[1].split()
    for node in nodes:
        assert node.ask("acl", "setuser", "far", "on", ">secret", *rights) == "OK"
    return "//far:secret@"


@pytest.fixture(scope="module", params=["built-in", "redis", "cluster"])
def servers(request):
    """Two ways into one store."""
    if request.param == "built-in":
        with Server(*OPTIONS) as server:
            yield server, server
        return
    if request.param == "redis":
        redis = Redis()
        url = f"redis:{documented_user([redis])}{redis.address}"
    else:
        redis = Cluster()
        url = redis.url.replace("//", documented_user(redis.nodes))
    with Server(*OPTIONS, "--store", url) as one:
        with Server(*OPTIONS, "--store", url) as two:
            yield one, two
    redis.stop()


@pytest.fixture
def members(servers):
    """A publisher, and two others."""
    made = [Member(servers[n % 2]) for n in range(3)]
    yield made
    for member in made:
        if member.sock.fileno() >= 0:
            member.call(RELEASE)
            member.close()


def test_a_message_is_stored_once_and_goes_with_its_last_hold(members):
    publisher, one, two = members
    publisher.subscribe(TOPIC, 9)
    one.subscribe(OTHER, 9)
    assert publisher.offer(TOPIC, 2)[1] == 0
    one.subscribe(TOPIC, 3)
    two.subscribe(TOPIC, 5)
    assert publisher.offer(TOPIC, 2)[1] == 5
    notice = publisher.publish(TOPIC)
    assert one.poll() == one.poll() == two.poll() == [notice]
    assert one.poll(notice) == publisher.poll() == []
    publisher.ask(POST, notice)
    assert one.poll() == []
    publisher.call(RELEASE)
    one.let_go(notice)
    one.let_go(notice)
    assert two.can_read(notice)
    two.let_go(notice)
    assert not two.can_read(notice)


def test_notices_come_in_order_and_a_slow_member_keeps_few(members):
    publisher, quick, slow = members
    quick.subscribe(TOPIC, 100)
    slow.subscribe(TOPIC, 3)
    notices = [publisher.publish(TOPIC)]
    assert slow.poll() == notices
    notices += [publisher.publish(TOPIC) for _ in range(39)]
    assert quick.poll() == notices[:30] and quick.poll(*notices[:30]) == notices[30:]
    quick.call(RELEASE)
    assert slow.poll(notices[0]) == [notices[1], *notices[-3:]]
    kept = [notice for notice in notices if slow.can_read(notice)]
    assert kept == [*notices[:2], *notices[-3:]]


def test_users_and_their_topics_take_turns(members):
    publisher, subscriber, _ = members
    lengths = {topic(1, n): 40 for n in range(4)} | {topic(1, 9): 1, topic(2): 40}
    sent = {}
    for name, length in lengths.items():
        subscriber.subscribe(name, 100)
        sent[name] = [publisher.publish(name, 1) for _ in range(length)]
    got, latest = [], []
    while len(got) < sum(lengths.values()):
        latest = subscriber.poll(*latest)
        got += latest
    early = [notice[:16] for notice in got[:60]]
    assert set(early) == set(lengths) and 25 <= early.count(topic(2)) <= 35
    assert {name: [n for n in got if n.startswith(name)] for name in sent} == sent


def test_a_poll_is_answered_when_a_notice_comes(members):
    publisher, subscriber, _ = members
    subscriber.subscribe(TOPIC, 1)
    with ThreadPoolExecutor() as pool:
        polled = pool.submit(wait_for, subscriber.poll, "a notice")
        time.sleep(0.1)
        assert [publisher.publish(TOPIC)] == polled.result()


def test_a_member_that_vanishes_is_forgotten_and_an_idle_one_is_not(servers, members):
    publisher, gone, idle = members
    gone.subscribe(TOPIC, 1)
    idle.subscribe(OTHER, 1)
    lost, kept = publisher.publish(TOPIC), publisher.publish(OTHER)
    gone.close()
    back = Member(servers[0], name=gone.name)
    assert back.session == gone.session and back.poll() == [lost]
    back.close()
    wait_for(lambda: not publisher.can_read(lost), "its message to go")
    assert publisher.offer(TOPIC, 2)[1] == 0 and idle.can_read(kept)
    assert Member(servers[0], name=gone.name).session != gone.session


def publish_until_refused(publisher, name, pages=8):
    notices = []
    while len(notices) < 2000 and (notice := publisher.try_to_publish(name, pages)):
        notices.append(notice)
    return notices


@pytest.mark.parametrize(
    "options,most",
    [([], 2048), (["--topic-quota=1M"], 256), (["--client-quota=2M"], 512)],
    ids=["default", "topic quota", "client quota"],
)
def test_topics_and_each_user_have_a_share_of_the_store(own, tmp_path, options, most):
    options = "127.0.0.1", "--capacity=16M", "--store", tmp_path / "store", *options
    with Server(*options) as server:
        publisher, idle = Member(server), Member(server)
        for user in range(9):
            idle.subscribe(topic(user), 65536)
        notices = publish_until_refused(publisher, topic(0))
        assert len(notices) * 8 == most * 3 // 4
    server = own(Server(*options))
    publisher, idle = Member(server), Member(server, name=idle.name)
    assert not publish_until_refused(publisher, topic(0))
    others = [publish_until_refused(publisher, topic(n)) for n in range(1, 9)]
    assert len(others[0]) * 8 == most * 3 // 16
    assert most - 16 < 8 * len(sum(others, notices)) <= most
    assert Client(server).fill(1, 512) == 512
    for notice in notices:
        idle.let_go(notice)
    assert len(publish_until_refused(publisher, topic(8))) >= len(notices) * 3 // 4
    assert server.log().count("topics have used up") == 1


def test_servers_on_one_redis_count_each_others_messages(own):
    redis = own(Redis("--maxmemory", str(4096 * 5300)))
    one, two = (own(Server(*OPTIONS, f"--store=redis://{redis.address}")) for _ in "12")
    publisher, second, idle = Member(one), Member(two), Member(two)
    idle.subscribe(TOPIC, 65536)
    notices = publish_until_refused(publisher, TOPIC)
    assert len(notices) * 8 == 4096 // 2 * 3 // 4
    time.sleep(1.1)
    assert not publish_until_refused(second, TOPIC)
    idle.let_go(*notices[:30])
    wait_for(lambda: publisher.try_to_publish(TOPIC, 240), "room")


def test_each_user_has_a_share_of_the_records(own):
    """The server is given 400 records, since a million would take minutes."""
    script = """import runpy, sys
sys.argv.pop(0), sys.argv.pop(0), sys.path.insert(0, sys.argv[0].rpartition("/")[0])
from netmalloc_server.topics import broker
broker.MAX_RECORDS = 400
runpy.run_path(sys.argv[0], run_name="__main__")"""
    server = own(Server("127.0.0.1", prefix=[sys.executable, "-Bc", script]))
    publisher, idle = Member(server), Member(server)
    idle.subscribe(topic(1), 65536)
    assert len(publish_until_refused(publisher, topic(1), 1)) == (300 - 2) // 3
    idle.send(SUBSCRIBE, count=3, body=struct.pack("<16sQ", topic(1, 1), 1))
    assert idle.receive()[0] == FULL
    idle.subscribe(topic(2), 65536)
    assert len(publish_until_refused(publisher, topic(2), 1)) == (75 - 2) // 3
    idle.call(RELEASE)
    Member(server).subscribe(topic(3), 65536)
    assert len(publish_until_refused(publisher, topic(3), 1)) == (300 - 2) // 3


def test_a_subscription_outlasts_a_cut_before_the_first_message(own):
    server = own(Server("127.0.0.1"))
    subscriber = Member(server)
    subscriber.subscribe(TOPIC, 3)
    subscriber.sock.shutdown(socket.SHUT_WR)
    assert subscriber.is_closed()
    assert Member(server, name=subscriber.name).session == subscriber.session
    assert Member(server).offer(TOPIC, 1)[1] == 3


def test_a_restart_from_a_file_keeps_topics(own, tmp_path):
    options = "127.0.0.1", "--store", f"file:{tmp_path}/store", "--capacity", "8M"
    with Server(*options) as server:
        publisher, subscriber = Member(server), Member(server)
        subscriber.subscribe(TOPIC, 100)
        notices = [publisher.publish(TOPIC) for _ in range(30)]
    server = own(Server(*options))
    again = Member(server, name=subscriber.name)
    assert again.session == subscriber.session and again.poll() == notices
    assert all(map(again.can_read, notices)) and pages_held(server) == 60
    again.let_go(*notices)
    assert pages_held(server) == 0


def test_topics_in_a_file_of_format_1(own, tmp_path):
    sample = (ROOT / "tests/samples/store-1-topics.gz").read_bytes()
    (tmp_path / "store").write_bytes(gzip.decompress(sample))
    server = own(Server("127.0.0.1", "--store", f"file:{tmp_path}/store"))
    subscriber = Member(server, name=b"a subscriber 001")
    (notice,) = subscriber.poll()
    assert notice.startswith(TOPIC) and subscriber.can_read(notice)
    assert Member(server).offer(TOPIC, 1)[1] == 4


@pytest.mark.parametrize(
    "kind,op,body,reason",
    [
        (Client, POLL, b"", "for the members of topics"),
        (Member, DROP, b"", "only the server removes"),
        (Member, REMOVE, bytes(8), "only the server removes"),
        (Member, POLL, bytes(8), "does not take 1 words"),
        (Member, SUBSCRIBE, struct.pack("<16xQ", 65537), "at most 65536"),
        (Member, OFFER, struct.pack("<16xIIQ", 0, 2, 0), "out of bounds"),
        (Member, OFFER, struct.pack("<16xIIQ", 1, 2, 2**64 - 4096), "out of bounds"),
    ],
    ids=range(7),
)
def test_bad_requests_are_named(own, kind, op, body, reason):
    server = own(Server("127.0.0.1"))
    client = kind(server)
    client.send(op, count=len(body) // 8, body=body)
    assert client.is_closed() and reason in server.log()
