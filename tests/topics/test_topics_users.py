# SPDX-License-Identifier: MIT
"""The topics of several users on one machine, and what each may do to the others."""

import re
from collections import Counter

import pytest

from client import OFFER, PAGE, POST, RELEASE, Member, labels_in
from harness.guest import quote
from harness.shell import ROOT, wait_for
from rig import NETMALLOC

MIB = 1 << 20
TOPIC = quote(NETMALLOC, "topic")
NOBODY = "exec setpriv --reuid 65534"
LIMIT = "/sys/module/netmalloc/parameters/topic_user_limit"


def limit(rig, size):
    rig.run(f"echo {size} >{LIMIT}")
    rig.afterwards(f"echo 0 >{LIMIT}")


@pytest.mark.every_kernel(but="debug")
def test_a_hoard_is_bounded_and_gets_nobody_killed(rig):
    """The hoard alone fits, and so does the other program, but not both."""
    rig.load(server="local")
    total, available = (
        rig.number("/proc/meminfo", name) >> 10 for name in ("MemTotal", "MemAvailable")
    )
    hoarder, count = rig.topic_driver(prefix=NOBODY), available * 8 // 10
    hoarder.do("subscribe 65536", f"flood {MIB} {count}", "publish 8 1")
    assert total / 4 - 3 < rig.counter("topic_pages") * PAGE / MIB < total / 4 + 1
    rig.memory_driver().do(f"map {available * 225}", f"fill 0 {available * 225} 1")
    assert not rig.logged("Out of memory")
    assert 0 < rig.counter("topic_pages") * PAGE / MIB < total / 4 - 10
    *seeds, _, missed = hoarder.ask("drain 1").split()
    assert seeds[-1] == "1" and len(seeds) + int(missed) == count + 1


def oom_killer_with_a_hoard(rig, prepare):
    """Return the pages that topics have lost, and the seconds before the choice."""
    rig.load()
    rig.allow_allocation_reports()
    rig.allow_log("Killed process .*memory_driver")
    rig.topic_driver().do("subscribe 64", f"publish {MIB} 1 4")
    victim = rig.memory_driver("exec choom -n 1000 --").do("window 4096")
    before = rig.counter("topic_pages")
    rig.run(f"{prepare(victim)}; taskset 1 sh -c 'echo f >/proc/sysrq-trigger'")
    assert victim.process.wait(60).status == -9
    log = rig.run("dmesg | grep -E 'Manual OOM|invoked oom-killer' | tail -n2")
    asked, chosen = map(float, re.findall(r"^\[ *([\d.]+)", log, re.M))
    return before - rig.counter("topic_pages"), chosen - asked


def give_it_a_window(victim):
    victim.do("alloc 2048", "mark 0 2048 1")
    return "true"


@pytest.mark.every_kernel
def test_no_message_is_dropped_while_pagers_can_free_memory(rig):
    assert oom_killer_with_a_hoard(rig, give_it_a_window)[0] == 0


@pytest.mark.guest(fresh=True)
def test_pagers_free_memory_first_on_a_machine_that_has_no_cgroups(rig):
    """The root cgroup counts only what others are charged, which here is nothing."""
    assert rig.run("find /sys/fs/cgroup -mindepth 1 -type d") == ""
    assert oom_killer_with_a_hoard(rig, give_it_a_window)[0] == 0


@pytest.mark.guest(counting=True)
def test_the_oom_killer_does_not_wait_for_a_worker_of_topics(rig):
    """Every other kill needs its lock. The worker's only CPU is busy for a while."""
    mask = "/sys/devices/virtual/workqueue/cpumask"
    rig.run(f"echo 2 >{mask}")
    rig.afterwards(f"echo 3 >{mask}")
    spin = "timeout 0.6 chrt 1 taskset 2 sh -c 'echo; while :; do :; done'"
    busy = f"taskset -p 1 $$; ({spin} &) | read line"
    assert 0 < oom_killer_with_a_hoard(rig, lambda victim: busy)[1] < 0.1


@pytest.mark.every_kernel
def test_the_limit_drops_the_users_oldest_messages(rig):
    rig.load(server="local", topic_user_limit="8M")
    other = rig.topic_driver(prefix=NOBODY).do("subscribe 9", f"publish {MIB} 1 8")
    one, two = (rig.topic_driver(name).do("subscribe 64") for name in "ab")
    twin = rig.topic_driver("a").do("subscribe 64")
    one.do(f"publish {MIB} 1 4")
    two.do(f"publish {MIB} 1 4")
    one.do(f"publish {2 * MIB} 5")
    two.do(f"publish {3 * MIB} 5")
    assert rig.counter("topic_pages") == 16 * MIB // PAGE
    assert one.ask("drain 5") == twin.ask("drain 5") == "5 missed 4"
    assert two.ask("drain 5") == "2 3 4 5 missed 1"
    assert other.ask("drain 8") == "1 2 3 4 5 6 7 8 missed 0"


@pytest.mark.every_kernel
def test_what_cannot_be_dropped_is_refused_at_the_limit(rig):
    limit(rig, "8M")
    driver = rig.topic_driver().do("subscribe 9", f"publish {3 * MIB} 1", "take")
    driver.do(f"borrow {3 * MIB}", f"publish {MIB} 2")
    assert driver.ask(f"borrow {3 * MIB}") == "ENOMEM"
    assert driver.ask("drain 2") == "2 missed 0"
    # Each of the deepest subscribers takes half a megabyte for its list.
    answers = [driver.ask("subscribe 65536") for _ in range(5)]
    assert answers == ["ok"] * 4 + ["ENOMEM"]
    refused = rig.guest.attempt(f"echo | {TOPIC} send x")
    assert refused.status == 1 and "topic_user_limit" in refused.err
    limit(rig, "9M")
    rig.run(f"head -c 1M /dev/zero | {TOPIC} send x")
    wait_for(lambda: "topic x" not in rig.guest.read("/proc/netmalloc/topics"), "it")
    driver.do(f"borrow {MIB}")


def watched_link(rig):
    """Return a proxy that records what topics send once they have connected."""
    rig.new_server()
    proxy = rig.new_proxy()
    rig.load(server=proxy.address)
    rig.topic_driver("first").do("subscribe 1")
    proxy.record()
    return proxy


@pytest.mark.every_kernel
def test_busy_topics_hold_up_no_other_user(rig):
    """The server never answers the first user, who has more topics than workers."""
    proxy = watched_link(rig)
    proxy.tamper["up"] = lambda data: b"" if labels_in(data, OFFER) else data
    rig.topic_driver().do("spread 1100 1")
    rig.topic_driver(prefix=NOBODY).do("publish 8 1")

    def users():
        return {label[:4] for label in labels_in(proxy.seen["up"], OFFER)}

    wait_for(lambda: len(users()) == 2, "the second user's offer", 10)
    proxy.tamper.clear()
    proxy.cut()


def test_the_topics_of_one_user_take_turns(rig):
    proxy, topics, length = watched_link(rig), 40, 6
    publisher = rig.topic_driver().do(f"spread {topics} 1")

    def offered():
        return {label[:16] for label in labels_in(proxy.seen["up"], OFFER)}

    wait_for(lambda: len(offered()) == topics, "the names")
    wait_for(lambda: "unsent 1" not in rig.guest.read("/proc/netmalloc/topics"), "rest")
    subscriber = Member(rig.server)
    for name in offered():
        subscriber.subscribe(name, length)
    proxy.flowing.clear()
    publisher.do(f"spread {topics} {length}")
    proxy.flowing.set()

    def posted():
        names = [label[:16] for label in labels_in(proxy.seen["up"], POST)]
        return len(names) == topics * length and names

    first_half = Counter(wait_for(posted, "the messages")[: topics * length // 2])
    assert len(first_half) == topics
    wait_for(lambda: not rig.counter("topic_pages"), "the last answer")
    subscriber.call(RELEASE)


@pytest.mark.guest(fresh=True)
def test_a_throttled_reader_of_proc_holds_up_nobody(rig):
    """With a thousandth of a CPU, each of its reads takes many seconds."""
    rig.load(server="local")
    rig.topic_driver(prefix=NOBODY).do("spread 4000 0")
    rig.run("echo +cpu >/sys/fs/cgroup/cgroup.subtree_control")
    path, inside = rig.cgroup()
    reader = rig.topic_driver(prefix=f"{inside} setpriv --reuid 65534")
    other = rig.topic_driver().do("subscribe 1")
    reader.do("list 1").tell("list 1000000")
    for _ in range(3):
        before = rig.number(f"{path}/cpu.stat", "nr_throttled")
        rig.run(f"echo 1000 1000000 >{path}/cpu.max")
        wait_for(lambda: rig.number(f"{path}/cpu.stat", "nr_throttled") > before, "it")
        other.tell("subscribe 1")
        answer = other.answer(10)
        rig.run(f"echo max >{path}/cpu.max")
        assert answer == "ok"


def test_topics_can_be_confined_or_removed(rig):
    proxy = rig.new_proxy()
    rig.load(server=proxy.address, topics="off")
    assert rig.topic_driver().ask("subscribe 1") == "EOPNOTSUPP"
    for command in "list", "receive x", "send x /dev/null":
        refused = rig.guest.attempt(f"{TOPIC} {command}")
        assert refused.status == 1 and "topics=off" in refused.err
    assert re.search("ok +topics +off", rig.run(quote(NETMALLOC, "doctor")))
    assert rig.guest.read("/sys/module/netmalloc/parameters/topics") == "off\n"
    rig.stored_driver(10).do("check 0 10 1")
    rig.end_processes()
    assert rig.try_load(topics="maybe").status
    assert rig.logged("topics must be on, local or off") and rig.logged("invalid for")


@pytest.mark.parametrize(
    "setting", ["", "topics=local", "topics=off", "topic_key_file", "key_file"]
)
def test_load_and_doctor_say_when_topics_are_open_to_all(rig, setting):
    if setting.endswith("file"):
        path = rig.key_file(key := b"a key that only root has")
        setting += f"={path}"
    if setting.startswith("key_file"):
        rig.key = key
        rig.new_server("--key-file", path)
    rig.unload()
    load = quote(NETMALLOC, "load", "--module", rig.module, rig.server.address)
    loaded = rig.guest.attempt(f"{load} encrypt=0 {setting}")
    assert loaded.status == 0
    for text in loaded.err, rig.run(quote(NETMALLOC, "doctor")):
        assert bool(re.search("can read and forge.*topics=local", text, re.S)) == (
            not setting
        )


def test_each_side_says_whose_topic_it_uses(rig):
    name = quote("é\\ x")
    receiver = rig.guest.start(f"{NOBODY} {TOPIC} receive --count 1 {name}")
    wait_for(lambda: "no publisher" in receiver.err, "its notice")
    assert "user nobody" in receiver.err
    rig.topic_driver("own").do("subscribe 1")
    lone = rig.guest.attempt(f"echo lost | {TOPIC} send {name}")
    assert lone.status == 0 and re.search("user root .*no subscriber", lone.err)

    ours, theirs = rig.run(f"{TOPIC} list").split("Topics of the user nobody")
    assert ours.split()[-1] == "own" and theirs.endswith("  \\xc3\\xa9\\x5c x\n")
    assert "own" not in rig.run(f"{NOBODY} {TOPIC} list")
    assert "nobody" not in rig.run(f"{NOBODY} {TOPIC} list")
    assert "xc3" not in rig.guest.read("/proc/netmalloc/topics")
    assert rig.guest.attempt(f"{NOBODY} cat /proc/netmalloc/all_topics").status

    sent = rig.guest.attempt(f"echo served | ({NOBODY} {TOPIC} send {name})")
    assert not sent.err and receiver.check() == "served\n"


def test_a_privileged_publisher_serves_a_user_as_the_manual_shows(rig):
    subscriber = rig.topic_driver(prefix=NOBODY).do("subscribe 2")
    rig.topic_driver().do("serve 65534", "publish 8 1")
    assert subscriber.ask("drain 1") == "1 missed 0"
    manual = (ROOT / "docs/topics.md").read_text()
    command = re.search("^sudo (cat .*) \\| sudo -u alice netmalloc (.*)", manual, re.M)
    rig.run("umask 77; printf '\\2\\0\\0\\0\\0\\0\\0\\0' >/tmp/frame.raw")
    rig.run(f"cd /tmp; {command[1]} | ({NOBODY} {quote(NETMALLOC)} {command[2]})")
    assert subscriber.ask("drain 2") == "2 missed 0"
