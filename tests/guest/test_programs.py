# SPDX-License-Identifier: MIT
"""Debian's programs give the same output on far memory as they do on the host."""

import hashlib
import random
import re
import subprocess

import pytest

from harness.guest import quote
from harness.shell import BUILD, wait_for
from rig import NETMALLOC, PROGRAMS

pytestmark = pytest.mark.guest(kmemleak=False)
SQL = """
create table t(k integer primary key, v text);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 5000)
insert into t select i, replace('xxxxxxx', 'x', hex(sha3(i, 512))) from n;
create index by_value on t(substr(v, 1, 4));
update t set v = lower(v) where k % 7 = 0;
select count(*), sum(length(v)), min(v), max(v), hex(sha3(group_concat(v))) from t;
"""
NUMPY = """
import multiprocessing, numpy
data = numpy.random.default_rng(1).integers(0, 1 << 40, (4, 1 << 20))
def total(row):
    data[row] *= 3
    return int(data[row].sum())
with multiprocessing.Pool(2) as pool:
    print(pool.map(total, range(4)), data.sum())
"""
BASH = """
mapfile -t -n 400 lines <"$1"
(lines[7]=changed; printf '%s\\n' "${lines[@]}" | md5sum)
echo "$(echo "${lines[7]}" "$(echo "${#lines[@]}")")"
"""


@pytest.fixture
def text(rig):
    generator = random.Random(1)
    path = rig.guest.share / "text"
    lines = (generator.randbytes(1600).hex() + "\n" for _ in range(1000))
    path.write_text("".join(lines))
    return path


def most_held_during(rig, process):
    most = 0
    while not process.until(lambda: process.status is not None, 0.05):
        most = max(most, rig.held())
    return most


@pytest.mark.parametrize(
    "kibibytes,command",
    [
        (768, ["sort", "{}"]),
        (1024, ["xz", "-0", "--lzma2=preset=0,dict=2M", "-T1", "-c", "{}"]),
        (1536, ["sqlite3", ":memory:", SQL]),
        pytest.param(8192, ["/usr/bin/python3", "-c", NUMPY], marks=pytest.mark.full),
        (384, ["bash", "-c", BASH, "bash", "{}"]),
    ],
    ids=["sort", "xz", "sqlite3", "numpy", "bash"],
)
def test_same_output_in_a_quarter_of_the_heap(rig, text, kibibytes, command):
    if command[0] == "xz":
        text.write_bytes(text.read_bytes()[:40000] * 100)
    command = [str(text) if word == "{}" else word for word in command]
    expected = subprocess.check_output(command, env={"LC_ALL": "C"})
    far = quote(NETMALLOC, "run", "--local", f"{kibibytes}K", "--", *command)
    process = rig.guest.start(f"{far} >/tmp/output && md5sum </tmp/output")
    held = most_held_during(rig, process)
    assert process.check().split()[0] == hashlib.md5(expected).hexdigest()
    assert process.err == ""
    assert held * 4 >= 3 * kibibytes


@pytest.mark.parametrize("pooled", [True, False], ids=["pooled", "plain"])
def test_redis_takes_writes_during_a_bgsave(rig, pooled):
    directory = rig.run("mktemp -d").strip()
    options = f"--port 0 --unixsocket {directory}/socket --dir {directory} --save ''"
    options += " --enable-debug-command yes"

    def cli(command):
        return rig.guest.attempt(
            f"redis-cli -s {directory}/socket {command}"
        ).out.strip()

    def start(prefix):
        process = rig.guest.start(f"exec {prefix} redis-server {options}")
        wait_for(lambda: cli("ping") == "PONG", "redis", 120)
        return process

    run_options = [] if pooled else ["--no-compress"]
    server = start(quote(NETMALLOC, "run", *run_options, "--local", "1M", "--"))
    cli("debug populate 800 key 6000")
    before = cli("debug digest")
    assert (rig.counter("pooled") if pooled else rig.held()) * 4096 >= 3 << 20
    cli("config set rdb-key-save-delay 5000")
    cli("bgsave")
    rig.run(f"pkill -STOP -P {server.pid}")
    cli("""eval "for i = 0, 199 do redis.call('set', 'key:' .. i, i) end" 0""")
    assert "rdb_bgsave_in_progress:1" in cli("info persistence")
    rig.run(f"pkill -CONT -P {server.pid}")
    wait_for(lambda: "in_progress:1" not in cli("info persistence"), "the save", 200)
    assert cli("get key:199") == "199"
    cli("shutdown nosave")
    server.check()

    start("")
    assert (cli("dbsize"), cli("debug digest")) == ("800", before)


@pytest.mark.every_kernel
@pytest.mark.guest(needs="TRANSPARENT_HUGEPAGE")
def test_little_but_the_window_is_local(rig):
    rig.run("echo always >/sys/kernel/mm/transparent_hugepage/enabled")
    status = rig.run(quote(NETMALLOC, "run", "cat", "/proc/self/status"))
    assert int(re.search(r"RssAnon:\s+(\d+) kB", status)[1]) < 2048


def test_cxx_new_and_delete(rig):
    assert (
        rig.run(quote(NETMALLOC, "run", PROGRAMS / "new_delete") + "; echo $?") == "0\n"
    )


@pytest.mark.guest(megabytes=320)
@pytest.mark.full
def test_a_heap_of_twice_the_machines_memory(rig):
    script = (
        "blocks = [bytearray(b'%15d ' % i * 65536) for i in range(640)]\n"
        "print(all(b == b'%15d ' % i * 65536 for i, b in enumerate(blocks)))"
    )
    # All of it would fit the pool.
    command = "run", "--no-compress", "python3", "-ISc", script
    process = rig.guest.start(quote(NETMALLOC, *command))
    assert most_held_during(rig, process) * 4096 > 320 << 20
    assert process.check() == "True\n"


@pytest.mark.every_kernel(but="debug")
def test_the_plugin_example(rig):
    plugins = [BUILD / f"examples/plugins/{name}.so" for name in ("leaky", "nosy")]
    host = BUILD / "examples/plugin_host"
    stopped = rig.guest.attempt("exec " + quote(host, *plugins))
    assert (stopped.status, "secret" in stopped.out) == (-11, False)
    assert re.search('inside heap "nosy.so" touched heap "leaky.so"', stopped.err)
    twin = rig.run(quote(host, "--unprotected", *plugins))
    assert twin == 'the nosy plugin read "the leaky plugin\'s secret"\n'
