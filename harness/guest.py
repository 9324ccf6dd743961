# SPDX-License-Identifier: MIT
"""A running QEMU guest, and commands in it. Call network.isolate() first."""

import contextlib
import itertools
import json
import shlex
import signal
import socket
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from . import build, qemu
from .kernels import Kernel
from .shell import Failure, end_with_parent, time_limit

BOOT_SECONDS = 300
BOOT_ATTEMPTS = 3
# A busy host can spoil the kernel's measurement of its clock. The kernel says
# this and keeps the result, and its time-outs may then be many times too short.
WRONG_CLOCK = "PIT calibration deviates"


def quote(*words: object) -> str:
    return shlex.join(str(word) for word in words)


class GuestProcess:
    """A shell command in the guest. Its output is bytes, held as Latin-1."""

    def __init__(self, guest: "Guest", number: int, what: str) -> None:
        self.guest = guest
        self.number = number
        self.what = what
        self.pid = 0
        self.out = self.err = ""
        self.status: int | None = None  # negative for a signal

    def until(self, condition: Callable[[], object], seconds: float | None) -> bool:
        """Wait for a condition on this process; return False after the time."""
        with self.guest.changed:
            self.guest.changed.wait_for(lambda: condition() or self.guest.dead, seconds)
            if self.guest.dead and not condition():
                raise Failure(f"the guest died in {self.what}:\n{self.guest.console()}")
            return bool(condition())

    def expect(
        self, condition: Callable[[], object], seconds: float | None = 300
    ) -> None:
        """Wait for a condition that must come true."""
        limit = seconds and time_limit(seconds)
        if not self.until(condition, limit):
            raise Failure(f"gave up on {self.what} after {limit} s:\n{self.err}")

    def wait(self, seconds: float | None = 300) -> "GuestProcess":
        self.expect(lambda: self.status is not None, seconds)
        return self

    def check(self, seconds: float | None = 300) -> str:
        if self.wait(seconds).status:
            output = self.out[-6000:] + self.err[-6000:]
            raise Failure(f"{self.what} ended with status {self.status}:\n{output}")
        return self.out

    def write(self, text: str) -> None:
        """Send input; the empty string ends it."""
        self.guest.send(request=self.number, input=text)

    def signal(self, number: int) -> None:
        self.guest.send(request=self.number, signal=number)


class Guest:
    def __init__(
        self,
        kernel: Kernel,
        machine: qemu.Machine = qemu.Machine(),
        share: Path | None = None,
    ) -> None:
        self.kernel = kernel
        self.changed = threading.Condition()
        self._directory = tempfile.TemporaryDirectory(prefix="netmalloc-guest-")
        self._work = Path(self._directory.name)
        self._work.chmod(0o755)
        # Both sides can write here, and it has the same path on both.
        self.share = share or self._work / "share"
        self.share.mkdir(exist_ok=True)
        self._processes: dict[int, GuestProcess] = {}
        self._send_lock = threading.Lock()

        for _ in range(BOOT_ATTEMPTS):
            self._boot(machine)
            if WRONG_CLOCK not in self.console():
                self.kernel_log()
                return
            self._power_off()
            self._listener.join()
        self.stop()
        raise Failure(f"the guest's clock was wrong in {BOOT_ATTEMPTS} boots")

    def _boot(self, machine: qemu.Machine) -> None:
        self.dead = False
        self._port, theirs = socket.socketpair()
        with theirs, (self._work / "qemu").open("wb") as log:
            self._qemu = subprocess.Popen(
                qemu.command(
                    self.kernel, self._work, self.share, machine, theirs.fileno()
                ),
                stdin=subprocess.DEVNULL,
                stderr=log,
                pass_fds=[theirs.fileno()],
                preexec_fn=end_with_parent,
            )
        self._numbers = itertools.count()
        boot = self._new_process("booting")
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        try:
            if not boot.until(
                lambda: boot.status is not None, time_limit(BOOT_SECONDS)
            ):
                raise Failure(f"the guest did not boot:\n{self.console()}")
        except BaseException:
            self.stop()
            raise

    def _new_process(self, what: str) -> GuestProcess:
        process = GuestProcess(self, next(self._numbers), what)
        self._processes[process.number] = process
        return process

    def _listen(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            for line in self._port.makefile("rb"):
                message = json.loads(line)
                with self.changed:
                    self._deliver(message)
                    self.changed.notify_all()
        with self.changed:
            self.dead = True
            self.changed.notify_all()

    def _deliver(self, message: dict[str, Any]) -> None:
        process = self._processes.get(message["request"])
        if not process:
            return
        process.pid = message.get("pid", process.pid)
        process.out += message.get("out", "")
        process.err += message.get("err", "")
        if "status" in message:
            process.status = message["status"]
            del self._processes[process.number]

    def send(self, **message: Any) -> None:
        with self._send_lock, contextlib.suppress(OSError):
            self._port.sendall(json.dumps(message).encode() + b"\n")

    def start(self, command: str) -> GuestProcess:
        process = self._new_process(repr(command))
        self.send(request=process.number, run=command)
        process.until(lambda: process.pid, time_limit(60))
        return process

    def attempt(self, command: str, seconds: float = 300) -> GuestProcess:
        """Run a command with no input to its end, whatever its status."""
        process = self.start(command)
        process.write("")
        return process.wait(seconds)

    def run(self, command: str, seconds: float = 300) -> str:
        return self.attempt(command, seconds).check()

    def running(self) -> list[GuestProcess]:
        with self.changed:
            return list(self._processes.values())

    def read(self, path: str) -> str:
        process = self._new_process(f"reading {path}")
        self.send(request=process.number, read=path)
        return process.check(60)

    def kernel_log(self) -> list[tuple[int, str]]:
        """Return the level and text of each line since the last call."""
        lines = self.read("/dev/kmsg").splitlines()
        records = (line.partition(";") for line in lines if line[:1] != " ")
        return [(int(head.split(",")[0]) % 8, text) for head, _, text in records]

    def counters(self) -> dict[str, int]:
        lines = self.read("/proc/netmalloc/counters").splitlines()
        pairs = (line.partition(" ") for line in lines)
        return {name: int(value) for name, _, value in pairs if value.isdigit()}

    def insmod_command(self, **parameters: object) -> str:
        module = build.module_dir(self.kernel.name) / "netmalloc.ko"
        settings = (f"{name}={value}" for name, value in parameters.items())
        return quote("insmod", module, *settings)

    def console(self) -> str:
        logs = (self._work / name for name in ("console", "qemu"))
        text = "".join(log.read_text(errors="replace") for log in logs if log.exists())
        return text[-12000:]

    @property
    def qemu_pid(self) -> int:
        return self._qemu.pid

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        self._qemu.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._qemu.send_signal(signal.SIGCONT)

    def _power_off(self) -> None:
        self._qemu.kill()
        self._qemu.wait()
        self._port.close()

    def stop(self) -> None:
        self._power_off()
        self._directory.cleanup()

    def __enter__(self) -> "Guest":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
