# SPDX-License-Identifier: MIT
"""What is particular to the Redis store, against real redis-server processes."""

import contextlib
import re
import signal

import pytest

from client import DROP, FULL, GET, OK, PAGE, PUT, RELEASE, Client, page
from harness.cluster import Cluster, Redis
from harness.server import Server
from harness.shell import Failure, run, wait_for

MIB = 1 << 20


@pytest.fixture
def own():
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.callback(thing.stop) and thing


@pytest.fixture(scope="module")
def cluster():
    running = Cluster()
    yield running
    running.stop()


def front(url, *options):
    return Server("127.0.0.1", "--store", url, *options)


def refusal(url, *options):
    with pytest.raises(Failure) as failure:
        front(url, *options).stop()
    assert "Traceback" not in str(failure.value)
    return str(failure.value)


def calls(node, command):
    found = re.search(
        rf"cmdstat_{command}:calls=(\d+)", node.ask("info", "commandstats")
    )
    return int(found[1]) if found else 0


def test_unfit_stores_are_refused(own, cluster):
    evicting, plain = own(Redis("--maxmemory-policy", "allkeys-lru")), own(Redis())
    assert "maxmemory-policy is allkeys-lru" in refusal(f"redis://{evicting.address}")
    assert "has 0 replicas" in refusal(f"redis://{plain.address}", "--replicas", "1")
    assert "cluster support disabled" in refusal(f"redis+cluster://{plain.address}")
    assert "use redis+cluster" in refusal(f"redis://{cluster.nodes[0].address}")
    assert "Connection refused" in refusal("redis://127.0.0.1:1")
    assert "--store takes" in refusal("memcached://127.0.0.1:1")


def test_passwords_and_tls(own, tmp_path, monkeypatch):
    key, certificate = str(tmp_path / "key"), str(tmp_path / "certificate")
    run(
        *"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test".split(),
        *(
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            key,
            "-out",
            certificate,
        ),
    )
    redis = own(
        Redis(
            *"--port 0 --tls-port PORT --tls-auth-clients no".split(),
            *("--tls-key-file", key, "--tls-cert-file", certificate),
            *("--requirepass", "s3cret@/"),
            client_options=["--tls", "--cacert", certificate, "-a", "s3cret@/"],
        )
    )
    place = f"{redis.address}/2?ssl_ca_certs={certificate}"
    server = own(front(f"rediss://:s3cret%40%2F@{place}"))
    assert Client(server).put(1, {0: page(1)}) == OK
    logs = [
        server.log(),
        refusal(f"rediss://:s3cret-wrong@{place}"),
        refusal(f"rediss://:s3cret%40%2F@{redis.address}"),
        refusal("rediss://:s3cret@127.0.0.1:port"),
        refusal("redis://127.0.0.1:1", "redis://:s3cret@127.0.0.1:1"),
    ]
    assert "WRONGPASS" in logs[1] and "certificate verify failed" in logs[2]
    assert "s3cret" not in "".join(logs)
    monkeypatch.setenv("NETMALLOC_REDIS_PASSWORD", "s3cret@/")
    assert Client(own(front(f"rediss://{place}"))).store == Client(server).store


def test_only_our_keys_are_touched_and_none_are_scanned(own):
    redis = own(Redis())
    redis.ask("set", "theirs", "kept")
    client = Client(own(front(f"redis://{redis.address}")))
    for owner in 1, 2:
        client.put(owner, {i * MIB: page(i) for i in range(200)})
    client.call(DROP, 1)
    client.call(RELEASE)
    assert calls(redis, "scan") == calls(redis, "keys") == 0
    ours = {
        f"netmalloc:1:{{store}}:{name}" for name in ("identity", "sessions", "seen")
    }
    assert set(redis.ask("keys", "*").split()) == {"theirs"} | ours


def test_a_full_redis_is_a_full_store(own):
    redis = own(Redis("--maxmemory", "4mb"))
    server = own(front(f"redis://{redis.address}"))
    client = Client(server)
    results = [
        client.put(1, {(32 * n + i) * PAGE: page(i) for i in range(32)})
        for n in range(32)
    ]
    assert results[0] == OK and results[-1] == FULL and client.capacity < 1024
    client = Client(server, client.name)
    assert client.get(1, 0) == [page(0)]
    client.remove(1, 0, 1024)
    assert client.put(1, {0: page(1)}) == OK


def test_a_flushed_redis_is_a_new_store(own):
    redis = own(Redis())
    server = own(front(f"redis://{redis.address}"))
    before = Client(server)
    before.put(1, {0: page(1)})
    redis.ask("flushall")
    after = Client(server, before.name)
    assert after.store != before.store and after.get(1, 0) is None


def test_a_write_waits_for_its_replicas(own):
    primary = own(Redis())
    replica = own(Redis("--replicaof", "127.0.0.1", str(primary.port)))
    wait_for(lambda: "state=online" in primary.ask("info"), "the replica")
    client = Client(own(front(f"redis://{primary.address}", "--replicas", "1")))
    client.put(1, {0: page(1)})
    replica.process.send_signal(signal.SIGSTOP)
    client.send(PUT, 1, 1, [PAGE], page(2), tag=100)
    wait_for(lambda: calls(primary, "wait") >= 5, "the write to be tried again")
    assert client.get(1, 0) == [page(1)]
    replica.process.send_signal(signal.SIGCONT)
    assert (client.receive()[0], client.answered) == (OK, 100)


def test_a_batch_is_one_round_trip_a_shard(own, cluster):
    client = Client(own(front(cluster.url, "--replicas", "1")))
    primaries = cluster.primaries()

    def round_trips(pages):
        before = [calls(node, "wait") for node in primaries]
        assert client.put(1, pages) == OK
        return sorted(calls(node, "wait") - n for node, n in zip(primaries, before))

    assert round_trips({i * PAGE: page(i) for i in range(256)}) == [0, 0, 1]
    assert round_trips({i * MIB: page(i) for i in range(256)}) == [1, 1, 1]


def test_a_slow_shard_stalls_no_other(own, cluster):
    client = Client(own(front(cluster.url)))
    client.put(1, {i * MIB: page(i) for i in range(60)})
    cluster.primaries()[0].ask("client", "pause", 2000)
    for i in range(60):
        client.send(GET, 1, 1, [i * MIB], tag=1000 + i)
    order = []
    for _ in range(60):
        assert client.receive()[1] == [page(client.answered - 1000)]
        order.append(client.answered - 1000)
    # The paused shard has some of the first twenty, and they come last.
    assert min(order[-10:]) < 50 and max(order[:45]) > 50
