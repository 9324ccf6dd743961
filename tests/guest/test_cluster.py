# SPDX-License-Identifier: MIT
"""A program checks every byte while the Redis Cluster behind it changes."""

import signal

import pytest

from harness import network
from harness.cluster import Cluster
from harness.server import Server
from harness.shell import run, wait_for

pytestmark = pytest.mark.guest(kmemleak=False)
PAGES = 1500


def front_end(rig, cluster, port=0):
    options = "--store", cluster.url, "--replicas", "1"
    return rig.own(Server(network.HOST, *options, port=port))


@pytest.fixture
def cluster(rig):
    running = rig.own(Cluster("--maxmemory", "24mb"))
    rig.server = None
    yield running
    assert rig.counter("failed_faults") == 0


def paging_through(rig, event):
    """Have it rewrite and check all its pages before, during and after."""
    driver = rig.stored_driver(PAGES, window=256)
    lines = [
        f"{verb} 0 {PAGES} {seed}" for seed in (2, 3) for verb in ("fill", "check")
    ]
    written = rig.counter("pages_out")
    for line in lines:
        driver.tell(line)
    wait_for(lambda: rig.counter("pages_out") > written + 300, "it to be busy")
    event()
    assert [driver.answer() for _ in lines] == ["ok"] * 4
    driver.do(f"check 0 {PAGES} 3", f"fill 0 {PAGES} 4", f"check 0 {PAGES} 4", "free")


def test_a_primary_is_killed(rig, cluster):
    def kill():
        victim = max(cluster.primaries(), key=lambda node: int(node.ask("dbsize")))
        victim.kill()
        wait_for(lambda: len(cluster.primaries()) == 3, "the failover", 60)
        victim.start()

    rig.load(server=front_end(rig, cluster).address, timeout=90)
    paging_through(rig, kill)


def test_resharding(rig, cluster):
    def reshard():
        ranked = sorted(cluster.primaries(), key=lambda node: int(node.ask("dbsize")))
        target, source = (node.ask("cluster", "myid") for node in ranked[::2])
        before = ranked[2].ask("info", "commandstats")
        run(
            *f"redis-cli --cluster reshard {ranked[0].address} --cluster-yes".split(),
            *f"--cluster-from {source} --cluster-to {target}".split(),
            *"--cluster-slots 4000".split(),
        )
        assert "migrate" not in before and "migrate" in ranked[2].ask("info", "all")

    rig.load(server=front_end(rig, cluster).address)
    paging_through(rig, reshard)


def test_the_front_end_is_killed_and_restarted(rig, cluster):
    def restart():
        first.process.send_signal(signal.SIGKILL)
        first.process.wait()
        front_end(rig, cluster, first.port)

    first = front_end(rig, cluster)
    rig.load(server=first.address)
    paging_through(rig, restart)


def test_the_module_moves_only_to_the_same_store(rig, cluster):
    first, placeholder, last = (front_end(rig, cluster) for _ in range(3))
    stranger = rig.main_server
    assert rig.try_load(server=f"{first.address},{stranger.address}").status
    assert rig.logged("fronts a different store")

    rig.load(server=",".join(each.address for each in (first, placeholder, last)))
    placeholder.stop()
    rig.server = rig.own(Server(network.HOST, port=placeholder.port))
    paging_through(rig, lambda: first.process.send_signal(signal.SIGKILL))
    assert rig.logged(f"{placeholder.address}: refused: it fronts a different store")


def test_more_than_one_shard_may_hold(rig, cluster):
    rig.load(server=front_end(rig, cluster).address)
    pages = 26 << 8
    rig.stored_driver(pages, window=512).do(f"check 0 {pages} 1")
