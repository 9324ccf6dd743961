# SPDX-License-Identifier: MIT
"""Reads the manual's pages: their commands, and the output that those should give."""

import re

from harness.shell import ROOT

# In these lines the figures and addresses differ from run to run.
MEASURED = "netmalloc: ", "ok ", "==> "


def prose(path):
    return re.sub(r"^```.*?^```$", "", path.read_text(), flags=re.M | re.S)


def section(page, heading):
    text = (ROOT / page).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.M | re.S)


def examples(text):
    """Return each command that follows a prompt, with the output that is shown."""
    session = "".join(blocks(text, "console"))
    return re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", session, re.M)


def check_output(shown, output):
    def pattern(line):
        if line == "...":
            return r"(?:.*\n)*"
        if not line.startswith(MEASURED):
            return re.escape(line) + r"\n"
        words = re.split(r"\d(?:[\d.:]*\d)?[KM]?", line)
        return r"\d[\d.:]*[KM]?".join(map(re.escape, words)) + r"\n"

    whole = "".join(map(pattern, shown.splitlines()))
    assert re.fullmatch(whole, output), f"the page shows:\n{shown}but got:\n{output}"


def follow_the_tutorial(run):
    """`run` runs a script in an empty directory, and returns all that it printed."""
    text = (ROOT / "docs/tutorial.md").read_text()
    (name,) = re.findall(r"Save this as `(.*)`", text)
    (source,) = blocks(text, "c")
    steps = examples(text)
    script = f"set -eo pipefail; exec 2>&1; cat >{name} <<'END'\n{source}END\n"
    output = run(script + "".join(f"{command}\necho @@\n" for command, _ in steps))
    for (_, shown), printed in zip(steps, output.split("@@\n")[:-1], strict=True):
        check_output(shown, printed)
    local, sent = re.search(r"at most ([\d.]+)M local; sent ([\d.]+)M", output).groups()
    assert 2 < float(local) <= 3 and 5 < float(sent) < 200
