# SPDX-License-Identifier: MIT
"""What every store must do, seen through the server."""

import pytest

from client import DROP, FULL, GET, OK, PAGE, PING, RELEASE, Client, Legacy
from client import page, pages
from harness.cluster import Cluster, Redis
from harness.server import Server
from harness.shell import wait_for


@pytest.fixture(scope="module", params=["memory", "Python", "file", "redis", "cluster"])
def store(request, tmp_path_factory):
    if request.param == "memory":
        yield []
    elif request.param == "Python":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NETMALLOC_TABLE", "python")
            yield []
    elif request.param == "file":
        yield ["--capacity=64M", f"--store=file:{tmp_path_factory.mktemp('s')}/pages"]
    elif request.param == "redis":
        redis = Redis()
        yield ["--store", f"redis://{redis.address}"]
        redis.stop()
    else:
        cluster = Cluster()
        yield ["--store", cluster.url, "--replicas", "1"]
        cluster.stop()


@pytest.fixture
def server(store):
    with Server("127.0.0.1", *store) as running:
        yield running


def test_pages_outlive_a_connection_but_not_the_grace(store):
    """It comes first, so that no client of another test is there to depart."""
    with Server("127.0.0.1", *store, "--grace", "2") as server:
        first, stayer = Client(server), Client(server)
        first.put(1, pages(0, 100))
        stayer.put(1, pages(0, 1))
        first.close()
        second = Client(server, first.name)
        assert (second.session, second.get(1, 0)) == (first.session, [page(0)])
        second.close()
        wait_for(lambda: "a departed client" in server.log(), "the grace to end")
        third = Client(server, first.name)
        assert third.session != first.session and third.get(1, 0) is None
        assert stayer.get(1, 0) == [page(0)]


def test_pages_come_back_in_the_order_asked(server):
    client = Client(server)
    scattered = {i * 977 * PAGE: page(i) for i in range(255)} | {
        2**64 - PAGE: page(7)
    }
    assert client.put(1, scattered) == OK
    assert client.get(1, *reversed(scattered)) == list(reversed(scattered.values()))


def test_an_absent_page_is_missing_and_never_zeros(server):
    client = Client(server)
    client.put(1, pages(0, 2))
    assert client.get(1, 0, 2 * PAGE) is None and client.get(2, 0) is None


def test_many_requests_in_flight(server):
    client = Client(server)
    client.put(1, pages(0, 50))
    for i in range(50):
        client.send(GET, 1, 1, [i * PAGE], tag=1000 + i)
    replies = {}
    for _ in range(50):
        found = client.receive()[1]
        replies[client.answered - 1000] = found
    assert replies == {i: [page(i)] for i in range(50)}


def test_removal_by_range_owner_and_client(server):
    client = Client(server)
    for owner in 1, 2, 3:
        client.put(owner, pages(0, 256))
    assert client.remove(1, 60 * PAGE, 150) == client.call(DROP, 2) == OK
    left = [i for i in range(256) if client.get(1, i * PAGE)]
    assert left == [*range(60), *range(210, 256)]
    assert client.get(2, 0) is None and client.get(3, 0) == [page(0)]
    assert client.remove(9, 0, 65536) == client.call(RELEASE) == OK
    assert client.get(1, 0) is None and client.get(3, 255 * PAGE) is None


def test_clients_are_kept_apart(server):
    one, other = Client(server), Client(server)
    one.put(1, pages(0, 1))
    assert other.get(1, 0) is None
    other.put(1, pages(0, 1, seed=9), tag=99)
    other.remove(1, 0, 1, tag=100)
    other.call(DROP, 1)
    other.call(RELEASE)
    assert one.get(1, 0) == [page(0)]


def test_a_late_request_never_harms_a_newer_page(server):
    client = Client(server)
    client.put(1, pages(0, 1, seed=20), tag=2**63 + 20)
    assert client.put(1, pages(0, 2, seed=10), tag=2**63 + 19) == OK
    assert client.remove(1, 0, 1, tag=15) == OK
    assert client.get(1, 0, PAGE) == [page(20), page(11)]
    client.remove(1, 0, 1, tag=2**63 + 21)
    assert client.get(1, 0) is None


def test_protocol_1(server):
    client = Legacy(server)
    client.send(1, 7, PAGE, page(1))
    assert [client.get(7, PAGE), client.get(7, 0)] == [page(1), bytes(PAGE)]


def test_capacity_of_the_built_in_store(form):
    with Server("127.0.0.1", "--capacity", "40K") as server:
        one, other = Client(server), Client(server)
        assert (one.capacity, one.put(1, pages(0, 8)), one.free) == (10, OK, 2)
        assert other.put(1, pages(0, 3)) == FULL
        assert (other.put(1, pages(0, 2)), other.free) == (OK, 0)
        assert one.put(1, pages(0, 8, seed=5)) == OK
        assert one.get(1, 0) == [page(5)]
        one.remove(1, 0, 3)
        assert (other.call(PING), other.free) == (OK, 3)
