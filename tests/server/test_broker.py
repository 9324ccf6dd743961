# SPDX-License-Identifier: MIT
"""The server's side of topics, on each store."""

import gzip
import re
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from client import (
    DROP,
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
