# SPDX-License-Identifier: MIT
"""The manual keeps up with the product. None of this needs a guest."""

import re
import runpy
import subprocess
import sys

import pytest

import pages
from harness.shell import BUILD, ROOT, run

VERSION = (ROOT / "VERSION").read_text().strip()
COMMANDS = "run load unload swap topic doctor stat sweep trace plot".split()
PROGRAMS = [([BUILD / "netmalloc", name], "netmalloc.1") for name in COMMANDS]
PROGRAMS.append(([sys.executable, ROOT / "server/server.py"], "netmalloc-server.8"))


def manual(page):
    return (ROOT / "man" / page).read_text().replace("\\-", "-")


@pytest.mark.parametrize("command,page", PROGRAMS, ids=[*COMMANDS, "server"])
def test_help_version_and_options(command, page):
    assert VERSION in run(*command, "--version")
    options = set(re.findall(r"--[a-z][a-z-]+", run(*command, "--help")))
    assert {option for option in options if option not in manual(page)} == set()


def test_every_function_and_parameter_has_its_page():
    for group in ["netmalloc", "netmalloc_topic"], ["netmalloc_heap"]:
        symbols = run("nm", "-D", BUILD / f"lib{group[0].replace('_', '-')}.so")
        exported = re.findall(r" T (net\w+)@@NETMALLOC", symbols)
        names = [manual(f"{page}.3").split(".SH NAME\n")[1] for page in group]
        listed = {name for text in names for name in text.split(" - ")[0].split(", ")}
        assert {*exported, *group} == listed and len(exported) >= 8
    source = (ROOT / "module/netmalloc.c").read_text()
    parameters = re.findall(r"MODULE_PARM_DESC\(\s*(\w+)", source)
    assert parameters == re.findall(r"\.TP\n\.B (\w+)\n", manual("netmalloc.4"))


def test_every_link_leads_to_a_page_and_a_heading():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", pages.prose(path), re.M)
        return [re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings]

    docs, reached = sorted(ROOT.glob("docs/*.md")), set()
    for page in *ROOT.glob("*.md"), *docs:
        for link in re.findall(r"\]\((?!https:)(.*?)\)", pages.prose(page)):
            name, _, anchor = link.partition("#")
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchors(target).count(anchor) == 1, f"{page}: {link}"
            reached |= {target} if page.name == "README.md" else set()
    assert len(docs) > 10 and set(docs) <= reached


def test_troubleshooting_quotes_messages_that_exist():
    files = "cli/**/*.[ch]", "module/**/*.c", "server/**/*.py"
    source = "".join(path.read_text() for it in files for path in ROOT.glob(it))
    source = re.sub(r'"\s+f?"', "", source)  # Join the parts of long strings.
    text = (ROOT / "docs/troubleshooting.md").read_text()
    messages = re.findall(r"^\| `(.*?)` \|", text, re.M)
    assert len(messages) > 30
    assert [message for message in messages if message not in source] == []


def test_a_cell_of_the_performance_tables_has_one_number():
    text = (ROOT / "docs/performance.md").read_text()
    cells = re.findall(r"\| ((?!99th)\d[^|]*) (?=\|)", text)
    assert len(cells) > 300
    assert [it for it in cells if not re.fullmatch(r"[\d.,]+(%| [KM]iB)?", it)] == []


def test_the_number_of_connections_is_that_of_the_module():
    header = (ROOT / "module/net/link.h").read_text()
    shared = len(re.findall(r"^\tNM_CHANNEL_\w+,", header, re.M)) - 1
    most = int(re.search(r"NM_MAX_CHANNELS = NM_CHANNEL_EXCLUSIVE \+ (\d+)", header)[1])
    usage = " ".join(run(*PROGRAMS[-1][0], "--help").split())
    protocol = (ROOT / "docs/protocol.md").read_text()
    for text in usage, manual("netmalloc-server.8"), protocol:
        assert f" {shared + 2} to {shared + most}" in text


def test_completion():
    def complete(*words):
        script = '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _netmalloc "$1"'
        script += '; echo "${COMPREPLY[@]}"'
        file = ROOT / "packaging/netmalloc.bash"
        return run("bash", "-c", script, file, BUILD / "netmalloc", *words).split()

    assert complete("s") == ["swap", "stat", "sweep"]
    assert (
        complete("run", "--") == "--all --local --no-compress --stats --quiet".split()
    )


def test_the_service_is_hardened():
    unit = ROOT / "debian/netmalloc-server.service"
    report = run("systemd-analyze", "security", "--offline=yes", unit)
    assert float(re.search(r"level for \S+ ([\d.]+)", report)[1]) < 2


def test_needrestart_leaves_the_server_alone():
    script = """my %nrconf; eval do { local $/; <> }; die $@ if $@;
        for my $unit (qw(netmalloc-server.service ssh.service)) {
            print map { $unit =~ $_ ? "$unit $nrconf{override_rc}{$_}" : () }
                keys %{$nrconf{override_rc}} }"""
    settings = ROOT / "packaging/needrestart/netmalloc-server.conf"
    assert run("perl", "-e", script, settings) == "netmalloc-server.service 0"


@pytest.mark.parametrize(
    "contents,cause",
    [
        (b"", "neither a trace nor"),
        (b"NMTRACE\0\1", "cut short"),
        (b"NMTRACE\0\2\0\0\0\x20" + bytes(51), "version 2"),
        (b"NMTRACE\0\1\0\0\0\x20" + bytes(19), "no faults"),
        (b"local_percent;slowdown\n10;1,5\n", "line 2 needs numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_plot_names_what_is_wrong(tmp_path, contents, cause):
    (tmp_path / "input").write_bytes(contents)
    command = [BUILD / "netmalloc", "plot", tmp_path / "input"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and cause in done.stderr


def test_files_of_the_first_release_are_read_whole(tmp_path):
    plot, samples = runpy.run_path(ROOT / "cli/plot.py"), ROOT / "tests/samples"
    assert len(plot["read_trace"](samples / "trace-1")[0]) == 273
    assert plot["read_sweep"](samples / "sweep-1.csv") == [(50, 1.108), (100, 1.031)]
    run(BUILD / "netmalloc", "plot", "-o", tmp_path / "a.svg", samples / "trace-1")
    assert "<svg" in (tmp_path / "a.svg").read_text()
