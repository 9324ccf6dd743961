# SPDX-License-Identifier: MIT
"""Runs the real server as a child process."""

import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .shell import ROOT, Failure, end_with_parent, wait_for


class Server:
    def __init__(
        self,
        host: str,
        *options: str | Path,
        port: int = 0,
        prefix: Sequence[str] = (),
        checkout: Path = ROOT,
    ) -> None:
        self.host = host
        self._log = tempfile.NamedTemporaryFile(prefix="netmalloc-server-")
        program = checkout / "server/server.py"
        self.process = subprocess.Popen(
            [*prefix, sys.executable, program, "-l", host, "-p", str(port), *options],
            stdin=subprocess.DEVNULL,
            stderr=self._log,
            preexec_fn=end_with_parent,
        )
        self.port = wait_for(self._listening_port, "the server to listen")
        self.address = f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"

    def _listening_port(self) -> int:
        match = re.search(r"listening on \S+:(\d+)\n.*\n", self.log())
        if not match and self.process.poll() is not None:
            raise Failure(f"the server did not start: {self.log()}")
        return int(match[1]) if match else 0

    def log(self) -> str:
        return Path(self._log.name).read_text()

    def stop(self) -> None:
        self.process.terminate()
        self.process.send_signal(signal.SIGCONT)
        self.process.wait()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
