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


def test_pages_outlive_a_connection_and_the_grace(store):
    """It comes first, so that no client of another test is there to depart."""
    with Server("127.0.0.1", *store, "--grace", "1") as server:
        first, empty = Client(server), Client(server)
        first.put(1, pages(0, 100))
        empty.put(1, pages(0, 1))
        empty.remove(1, 0, 1)
        empty.close()
        first.close()
        wait_for(lambda: "100 pages of a departed" in server.log(), "the grace to end")
        second = Client(server, first.name)
        assert second.session == first.session and second.has(1, 100)
        assert Client(server, empty.name).session != empty.session


@pytest.mark.parametrize("kind", ["C", "Python", "file", "redis"])
def test_the_longest_gone_gives_way_when_room_is_needed(
    own, kind, on_disk, monkeypatch
):
    options = ["--capacity=16M"] + ["--store", on_disk] * (kind == "file")
    if kind == "Python":
        monkeypatch.setenv("NETMALLOC_TABLE", "python")
    if kind == "redis":
        options = ["--store", f"redis://{own(Redis('--maxmemory', '22mb')).address}"]
    server = own(Server("127.0.0.1", "--grace=1", *options))
    older, newer, stayer = (Client(server) for _ in range(3))
    stayer.fill(1, 100)
    for client, count in (older, 1500), (newer, 1400):
        assert client.fill(1, count) == count
        client.close()
        wait_for(lambda: f"the {count} pages" in server.log(), "the grace to end")

    newcomer = Client(server)
    assert newcomer.free > 3500
    assert newcomer.fill(1, 500) == 500 and "freed" not in server.log()
    assert newcomer.fill(2, 1400) == 1400
    wait_for(lambda: "freed 1500 pages of a departed" in server.log(), "the log")
    assert Client(server, newer.name).has(1, 1400) and stayer.has(1, 100)
    back = Client(server, older.name)
    assert back.session != older.session and back.get(1, 0) is None
    assert newcomer.fill(3, 2000) < 2000 and server.log().count("freed") == 1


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
