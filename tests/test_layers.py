# SPDX-License-Identifier: MIT
"""The linter's checks of the layers."""

import re
from collections import Counter

import pytest

from harness import layers
from harness.shell import ROOT, Failure, run


@pytest.mark.parametrize(
    "file,line,cause",
    [
        ("store/new.c", '"pager/pager.h"', "pager is above store"),
        ("storage_net.c", "<store/store.h>", "store is above net"),
        ("params.h", '"store/store.h"', "store is above base"),
        ("entry/new.c", '"../pager/frame.h"', "private to pager"),
        ("pager/policy/new.c", '"params.h"', "on its own"),
        ("swap/new.c", '"pager/pager.h"', "nothing of each other"),
        ("attic/new.c", '"params.h"', "in no layer"),
    ],
)
def test_an_include_that_goes_the_wrong_way(tmp_path, file, line, cause):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    for name in "params.h", "store/store.h", "pager/frame.h":
        write(name, "")
    write("pager/pager.h", '#include "frame.h"\n#include "store/store.h"\n')
    layers.check_includes(tmp_path)
    write(file, f"#include {line}\n")
    with pytest.raises(Failure, match=cause):
        layers.check_includes(tmp_path)


def test_calls_that_go_round(tmp_path):
    objects = []
    for name, callee in "ab", "bc", "ca":
        source = tmp_path / f"{name}.c"
        source.write_text(f"int nm_{callee}(); int nm_{name}() {{ nm_{callee}(); }}")
        run("cc", "-c", source, cwd=tmp_path)
        objects.append(source.with_suffix(".o"))
    layers.check_calls(objects[:2])
    with pytest.raises(Failure, match="a.c -> b.c"):
        layers.check_calls(objects)


def test_the_design_lists_the_folders():
    text = (ROOT / "docs/design.md").read_text()
    listed = re.findall(r"^\| `module/(\w+)/`", text, re.M)
    folders = [path.name for path in (ROOT / "module").iterdir() if path.is_dir()]
    assert listed == layers.LAYERS[1:-1] and sorted(listed) == sorted(folders)


def test_the_tests_that_comments_name_exist():
    def found(pattern, files):
        texts = (path.read_text() for path in ROOT.glob(files))
        return {name for text in texts for name in re.findall(pattern, text)}

    named = found(r"\btest_(?:\w+_){3,}\w+\b(?!\()", "module/**/*.[ch]")
    assert len(named) >= 10 and named <= found(r"def (test_\w+)", "tests/**/*.py")


def test_folders_of_source_stay_small():
    """The pager's top level, where a reader starts, has a tighter limit."""
    sizes = Counter(
        path.parent
        for top in "bench cli harness module python server tests userlib".split()
        for path in (ROOT / top).rglob("*")
        if path.suffix in (".c", ".h", ".py") and ".mod" not in path.suffixes
    )
    assert not [folder for folder, size in sizes.items() if size > 22]
    pager = ROOT / "module/pager"
    assert 10 <= sizes[pager] <= 18 and len([*pager.glob("*.h")]) == 3
