# SPDX-License-Identifier: MIT
"""Process 1 of a guest: runs what the host asks for over a virtual serial port.

Messages are lines of JSON, with bytes as Latin-1. guest.py is the other end.
"""

import glob
import json
import os
import select
import signal
from typing import Any

ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/root",
    "LC_ALL": "C",
    "PYTHONDONTWRITEBYTECODE": "1",
}


class Agent:
    def __init__(self) -> None:
        self.port = os.open(glob.glob("/dev/vport*")[0], os.O_RDWR)
        self.kmsg = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
        self.wakeup, alarm = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(alarm)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self.requests: dict[int, int] = {}  # by process id
        self.inputs: dict[int, tuple[int, bytearray]] = {}  # by request
        self.ending: set[int] = set()  # requests whose input is complete
        self.outputs: dict[int, tuple[int, str]] = {}  # by descriptor

    def send(self, **message: Any) -> None:
        data = json.dumps(message).encode() + b"\n"
        while data:
            written = os.write(self.port, data)
            data = data[written:]

    def spawn(self, request: int, command: str) -> None:
        (stdin, feed), (out, stdout), (err, stderr) = os.pipe(), os.pipe(), os.pipe()
        theirs = [stdin, stdout, stderr]
        pid = os.posix_spawn(
            "/bin/sh",
            ["sh", "-c", command],
            ENVIRONMENT,
            file_actions=[(os.POSIX_SPAWN_DUP2, fd, n) for n, fd in enumerate(theirs)],
            setsid=True,
            setsigdef=[signal.SIGPIPE, signal.SIGXFSZ],
        )
        for fd in theirs:
            os.close(fd)
        for fd in feed, out, err:
            os.set_blocking(fd, False)
        self.requests[pid] = request
        self.inputs[request] = feed, bytearray()
        self.outputs.update({out: (request, "out"), err: (request, "err")})
        self.send(request=request, pid=pid)

    def kernel_log(self) -> str:
        records = []
        while True:
            try:
                records.append(os.read(self.kmsg, 8192))
            except BrokenPipeError:
                records.append(b"3,0,0,-;the kernel's log overflowed\n")
            except BlockingIOError:
                return b"".join(records).decode("latin-1")

    def obey(self, message: dict[str, Any]) -> None:
        request = message["request"]
        if "run" in message:
            self.spawn(request, message["run"])
        elif "input" in message:
            if request in self.inputs:
                self.inputs[request][1].extend(message["input"].encode("latin-1"))
                if not message["input"]:
                    self.ending.add(request)
        elif "signal" in message:
            for pid in [pid for pid, each in self.requests.items() if each == request]:
                os.killpg(pid, message["signal"])
        elif message["read"] == "/dev/kmsg":
            self.send(request=request, out=self.kernel_log(), status=0)
        else:
            try:
                with open(message["read"], encoding="latin-1") as file:
                    self.send(request=request, out=file.read(), status=0)
            except OSError as error:
                self.send(request=request, err=str(error), status=1)

    def feed(self) -> list[int]:
        """Pass input on, and return the descriptors that could not take it all."""
        for request, (fd, data) in list(self.inputs.items()):
            try:
                if data:
                    del data[: os.write(fd, data)]
            except BlockingIOError:
                pass
            except BrokenPipeError:
                data.clear()
            if not data and request in self.ending:
                self.ending.remove(request)
                os.close(self.inputs.pop(request)[0])
        return [fd for fd, data in self.inputs.values() if data]

    def forward(self, fd: int) -> None:
        request, stream = self.outputs[fd]
        try:
            data = os.read(fd, 1 << 16)
        except BlockingIOError:
            return
        if data:
            self.send(request=request, **{stream: data.decode("latin-1")})
        else:
            del self.outputs[fd]
            os.close(fd)

    def reap(self) -> None:
        os.read(self.wakeup, 4096)
        while True:
            try:
                pid, status = os.waitpid(-1, os.WNOHANG)
            except ChildProcessError:
                return
            if not pid:
                return
            if pid in self.requests:
                request = self.requests.pop(pid)
                for fd in [fd for fd, (to, _) in self.outputs.items() if to == request]:
                    self.forward(fd)
                if request in self.inputs:
                    self.ending.add(request)
                self.send(request=request, status=os.waitstatus_to_exitcode(status))

    def run(self) -> None:
        pending = b""
        while True:
            readable = [self.port, self.wakeup, *self.outputs]
            for fd in select.select(readable, self.feed(), [])[0]:
                if fd == self.port:
                    *lines, pending = (pending + os.read(fd, 1 << 16)).split(b"\n")
                    for line in lines:
                        self.obey(json.loads(line))
                elif fd == self.wakeup:
                    self.reap()
                elif fd in self.outputs:
                    self.forward(fd)


if __name__ == "__main__":
    agent = Agent()
    agent.send(request=0, status=0)
    agent.run()
