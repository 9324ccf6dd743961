# SPDX-License-Identifier: MIT
"""What is particular to the Redis store, against real redis-server processes."""

import re
import signal
from types import SimpleNamespace

import pytest

from client import DROP, FULL, GET, OK, PAGE, PUT, RELEASE, Client, page, pages
from harness.cluster import Cluster, Redis
from harness.server import Server
from harness.shell import ROOT, Failure, run, wait_for
from proxy import Proxy

MIB = 1 << 20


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
    assert "invalid username-password" in logs[1]
    assert "certificate verify failed" in logs[2]
    assert "s3cret" not in "".join(logs)
    assert "'/no/ca': No such file" in refusal(
        "rediss://127.0.0.1:1?ssl_ca_certs=/no/ca"
    )
    assert (
        Client(own(front(f"rediss://s3cret%40%2F@{place}"))).store
        == Client(server).store
    )
    assert "s3cret" not in refusal(f"rediss://s3cret-wrong@{place}")
    monkeypatch.setenv("NETMALLOC_REDIS_PASSWORD", "s3cret@/")
    assert Client(own(front(f"rediss://{place}"))).store == Client(server).store
    busy = Client(server)
    for _ in range(200):
        busy.send(GET, 1, 1, [0])
    busy.receive()
    server.stop()
    assert server.process.returncode == 0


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
    client.tag = 100
    redis.ask("config", "set", "maxmemory", "2mb")
    assert client.put(1, pages(0, 64, seed=7)) == OK and client.has(1, 64, seed=7)
    assert client.put(2, pages(0, 1)) == FULL
    redis.ask("config", "set", "maxmemory", "4mb")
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

    def round_trips(batch):
        before = [calls(node, "wait") for node in primaries]
        assert client.put(1, batch) == OK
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


def test_a_sentinel_is_named(own, tmp_path):
    (tmp_path / "sentinel.conf").touch()
    sentinel = own(Redis("--sentinel", configuration=tmp_path / "sentinel.conf"))
    assert "that is a Sentinel" in refusal(f"redis://{sentinel.address}")


def test_one_word_before_the_host_may_still_be_a_user(own, monkeypatch):
    redis = own(Redis())
    redis.ask("acl", "setuser", "far", "on", ">secret", "~*", "+@all")
    monkeypatch.setenv("NETMALLOC_REDIS_PASSWORD", "secret")
    own(front(f"redis://far@{redis.address}"))
    assert "user=far" in redis.ask("client", "list")


def test_the_manual_lists_the_rights_that_are_needed(own, cluster):
    text = (ROOT / "man/netmalloc-server.8").read_text()
    rights = re.search(r"ACL SETUSER .*?(~.*?)\n\.EE", text, re.S)[1].split()
    redis = own(Redis())
    for node in redis, *cluster.nodes:
        assert node.ask("acl", "setuser", "far", "on", ">secret", *rights) == "OK"
    for url, *options in (
        [f"redis://far:secret@{redis.address}/1"],
        [cluster.url.replace("//", "//far:secret@"), "--replicas", "1"],
    ):
        server = own(front(url, "--grace", "1", *options))
        client = Client(server)
        assert client.fill(1, 100) == client.fill(2, 100) and client.has(1, 100)
        assert client.remove(1, 0, 70) == client.call(DROP, 2) == OK
        client.close()
        wait_for(lambda: "departed" in server.log(), "the grace period")
    assert not any(node.ask("acl", "log") for node in (redis, *cluster.nodes))
    redis.ask("acl", "setuser", "far", "-eval")
    assert "lists the rights" in refusal(f"redis://far:secret@{redis.address}/2")


@pytest.mark.parametrize("kind", ["unknown-endpoint", "hostname"])
def test_nodes_that_announce_no_address(own, cluster, kind):
    def announce(how):
        for node in cluster.nodes:
            node.ask("config", "set", "cluster-preferred-endpoint-type", how)

    def is_known(client):
        seen = "zrange", "netmalloc:1:{store}:seen", 0, -1
        return any(f"{client.session:x}" in node.ask(*seen) for node in cluster.nodes)

    client = Client(own(front(cluster.url)))
    client.fill(1, 600)
    announce(kind)
    try:
        reaper = own(front(cluster.url, "--grace", "1"))
        witness = Client(reaper)
        witness.fill(1, 1)
        witness.remove(1, 0, 1)
        assert is_known(witness)
        witness.close()
        wait_for(lambda: not is_known(witness), "the grace to end")
        assert client.has(1, 600) and Client(reaper, witness.name).get(1, 0) is None
    finally:
        announce("ip")


def test_no_periodic_task_dies_quietly(own):
    redis = own(Redis())
    server = own(front(f"redis://{redis.address}", "--grace", "1"))
    redis.ask("zadd", "netmalloc:1:{store}:seen", 1, "not:hexadecimal")
    wait_for(lambda: "ValueError" in server.log(), "the complaint")
    redis.ask("del", "netmalloc:1:{store}:seen")
    client = Client(server)
    client.fill(1, 1)
    client.close()
    wait_for(lambda: "departed" in server.log(), "the task to go on")
    assert server.log().count("Traceback") == 1


@pytest.mark.parametrize("trouble", ["MISCONF", "NOREPLICAS"])
def test_a_redis_that_refuses_writes_can_be_read(own, trouble, tmp_path):
    (tmp_path / "gone").mkdir()
    redis = own(Redis("--dir", str(tmp_path / "gone")))
    server = own(front(f"redis://{redis.address}"))
    before = Client(server)
    before.fill(1, 10)
    if trouble == "MISCONF":
        (tmp_path / "gone").rmdir()
        redis.ask("config", "set", "save", "1 1")
    else:
        redis.ask("config", "set", "min-replicas-to-write", 1)
    wait_for(lambda: trouble in redis.ask("set", "a", 1), "the refusal")

    for each in own(front(f"redis://{redis.address}")), server:
        client = Client(each, before.name)
        assert client.session == before.session and client.has(1, 10)
    assert client.put(2, pages(0, 1)) == FULL and trouble in server.log()
    redis.ask("config", "set", "save", "", "min-replicas-to-write", 0)
    assert client.put(2, pages(0, 1)) == OK


def test_keys_that_expire_are_room(own):
    redis = own(Redis("--maxmemory", "6mb", "--maxmemory-policy", "volatile-lru"))
    fill = "redis.call('SET', 'k' .. i .. ARGV[1], string.rep('x', 4000), 'EX', 999)"
    for batch in range(30):
        redis.ask("eval", f"for i = 1, 100 do {fill} end", 0, batch)
    assert "evicted_keys:0" not in redis.ask("info")
    client = Client(own(front(f"redis://{redis.address}")))
    assert 500 < client.free <= client.capacity
    assert client.fill(1, 500) == 500 and client.has(1, 500)


def test_a_slot_that_is_moving_takes_writes(own):
    cluster = own(Cluster())
    server = own(front(cluster.url))
    client = Client(server)
    client.fill(1, 128)
    group = f"netmalloc:1:{{{client.session:016x}:1}}"
    source, target, _ = sorted(
        cluster.primaries(), key=lambda node: node.ask("exists", group) != "1"
    )
    slot = source.ask("cluster", "keyslot", group)
    target.ask("cluster", "setslot", slot, "importing", source.ask("cluster", "myid"))
    source.ask("cluster", "setslot", slot, "migrating", target.ask("cluster", "myid"))
    assert (
        source.ask("migrate", "127.0.0.1", target.port, f"{group}:1:0", 0, 999) == "OK"
    )

    # One chunk has moved, one has not, and two are new.
    assert client.fill(1, 256, seed=3) == 256 and client.has(1, 256, seed=3)
    assert client.remove(1, 64 * PAGE, 128) == OK and client.get(1, 64 * PAGE) is None
    assert source.ask("smembers", f"{group}:1").split() == ["0", "3"]
    assert client.call(RELEASE) == OK
    assert not source.ask("keys", f"{group}*") and not target.ask("keys", f"{group}*")


@pytest.mark.parametrize("front_restarts", [False, True])
def test_an_older_snapshot_is_a_new_store(own, front_restarts):
    redis = own(Redis())
    server = own(front(f"redis://{redis.address}"))
    before = Client(server)
    before.fill(1, 1)
    redis.ask("save")
    before.fill(1, 1, seed=5)
    redis.kill()
    if front_restarts:
        server.stop()
    redis.start()
    if front_restarts:
        server = own(front(f"redis://{redis.address}"))
    after = Client(server, before.name)
    assert after.store != before.store and "restarted without a log" in server.log()
    assert Client(own(front(f"redis://{redis.address}"))).store == after.store


def test_a_redis_with_a_log_keeps_its_identity(own):
    redis = own(Redis("--appendonly", "yes", "--appendfsync", "always"))
    server = own(front(f"redis://{redis.address}"))
    before = Client(server)
    before.fill(1, 10)
    redis.kill()
    redis.start()
    after = Client(server, before.name)
    assert after.store == before.store and after.has(1, 10)


def test_a_name_that_has_moved_is_followed(own):
    old = own(Redis())
    new = own(Redis("--replicaof", "127.0.0.1", str(old.port)))
    name = own(Proxy(SimpleNamespace(host="127.0.0.1", port=old.port)))
    server = own(front(f"redis://{name.address}"))
    client = Client(server)
    client.fill(1, 10)
    wait_for(lambda: new.ask("dbsize") == old.ask("dbsize"), "the replica")
    new.ask("replicaof", "no", "one")
    name.server.port = new.port
    old.ask("replicaof", "127.0.0.1", new.port)
    assert client.fill(2, 10) == 10 and client.has(1, 10)
    assert Client(server).store == client.store


def test_hundreds_of_requests_wait_side_by_side(own):
    redis = own(Redis())
    client = Client(own(front(f"redis://{redis.address}")))
    redis.ask("client", "pause", 2500, "write")
    for n in range(200):
        client.send(PUT, 1, 1, [n * PAGE], page(n))
    assert [client.receive()[0] for _ in range(200)] == [OK] * 200
    assert len(redis.ask("client", "list").splitlines()) > 100


def test_pages_of_layout_1(own, tmp_path):
    (tmp_path / "dump.rdb").write_bytes(
        (ROOT / "tests/samples/redis-1.rdb").read_bytes()
    )
    redis = own(Redis("--dir", str(tmp_path)))
    identity = redis.ask("get", "netmalloc:1:{store}:identity")
    client = Client(own(front(f"redis://{redis.address}")), b"a client's name.")
    assert client.store.hex() == identity
    assert client.has(1, 70) and client.has(2, 1, seed=9)
    assert client.put(1, pages(0, 1, seed=5), tag=1) == OK and client.has(1, 1)
    assert client.call(RELEASE) == OK and redis.ask("dbsize") == "3"
