# SPDX-License-Identifier: MIT
"""The command line, and the values that people type on it."""

import argparse
import math
import os
import re
import stat
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import NoReturn

from . import systemd
from .wire import PAGE

MIN_KEY, MAX_KEY = 16, 4096


def version() -> str:
    """Installation copies the VERSION file beside this one."""
    here = Path(__file__).resolve().parent
    installed = here / "VERSION"
    path = installed if installed.exists() else here.parent.parent / "VERSION"
    return path.read_text().strip()


def size_in_pages(text: str) -> int:
    pattern = r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(?:i?b?)|b)?\s*"
    match = re.fullmatch(pattern, text, re.IGNORECASE | re.ASCII)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 512M or 1.5G")
    unit = 1 << 10 * " kmgt".index((match[2] or " ").lower())
    pages = int(Fraction(match[1]) * unit) // PAGE
    if not 0 < pages < 2**52:
        raise argparse.ArgumentTypeError(
            f"{text!r} is too large" if pages else f"{text!r} is less than a page (4K)"
        )
    return pages


def read_key(path: str) -> bytes:
    source = Path(path)
    if (copy := systemd.key_copy()) and path in (systemd.KEY_FILE, str(copy)):
        source = copy
        path = systemd.KEY_FILE if os.path.exists(systemd.KEY_FILE) else str(copy)
    try:
        with source.open("rb") as file:
            contents = file.read(MAX_KEY + 1)
        mode = os.stat(path).st_mode
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot read {path!r}: {error.strerror}")
    key = contents.rstrip(b"\r\n")
    if len(key) < MIN_KEY or len(contents) > MAX_KEY:
        raise argparse.ArgumentTypeError(
            f"{path!r} must hold a key of {MIN_KEY} to {MAX_KEY} bytes"
        )
    if mode & (stat.S_IROTH | stat.S_IWOTH):
        raise argparse.ArgumentTypeError(
            f"every user can read or change {path!r}: run 'chmod 600' on it,"
            " and make a new key if others may have seen it"
        )
    return key


def integer(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a number from {least} to {most}"
            )
        return int(text)

    return parse


def seconds(text: str) -> float:
    value = float(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")
    return value


def without_brackets(host: str) -> str:
    return host.strip("[]")


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host:
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT")
    return without_brackets(host), integer(1, 65535)(port)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """A misplaced URL is quoted back, and may hold a password."""
        super().error(re.sub("://.*@", "://***@", message))


def store_path(url: str | None) -> str | None:
    """Return the PATH of file:PATH, of file://PATH, or of a PATH with a slash."""
    if url is None or not re.match("file:|[^:]*/", url):
        return None
    return re.sub("^file:(//(?=/))?", "", url)


def parse() -> argparse.Namespace:
    parser = _Parser(description="Keep pages for netmalloc clients.")
    add = parser.add_argument
    add("--version", action="version", version=f"netmalloc-server {version()}")
    add(
        "-l",
        "--listen",
        "--location",
        dest="location",
        metavar="HOST",
        default="127.0.0.1",
        type=without_brackets,
        help="address to listen on (default %(default)s)",
    )
    # argparse would find this released abbreviation of --location ambiguous.
    add("--l", dest="location", type=without_brackets, help=argparse.SUPPRESS)
    add(
        "-p",
        "--port",
        default=12345,
        type=integer(0, 65535),
        help="port to listen on; 0 picks a free one (default %(default)s)",
    )
    add(
        "--capacity",
        metavar="SIZE",
        type=size_in_pages,
        help="most to hold, such as 512M or 1.5G (default: 3/4 of the memory or disk)",
    )
    add(
        "--client-quota",
        metavar="SIZE",
        type=size_in_pages,
        help="most to hold for one client (default: the capacity)",
    )
    add(
        "--topic-quota",
        metavar="SIZE",
        type=size_in_pages,
        help="most to hold for the messages of topics (default: half the capacity)",
    )
    add(
        "--key-file",
        dest="key",
        metavar="FILE",
        default=systemd.KEY_FILE if systemd.key_copy() else None,
        type=read_key,
        help="serve only clients that prove they have this key",
    )
    add(
        "--grace",
        metavar="SECONDS",
        default=600,
        type=seconds,
        help="after this long, a departed client's pages give way to those of others"
        " (default %(default)s)",
    )
    add(
        "--idle",
        metavar="SECONDS",
        default=300,
        type=seconds,
        help="close a connection that is silent this long (default %(default)s)",
    )
    add(
        "--max-connections",
        metavar="N",
        default=1000,
        type=integer(1, 100000),
        help="a client uses 5 to 11, and 4 more for topics (default %(default)s)",
    )
    add(
        "--store",
        metavar="URL",
        help="keep pages in a file, as /PATH or file:PATH, in redis://HOST:PORT or in"
        " redis+cluster://HOST:PORT[,...]",
    )
    add(
        "--replicas",
        metavar="N",
        default=0,
        type=integer(0, 100),
        help="acknowledge a write only when N Redis replicas have it (default 0)",
    )
    add(
        "--metrics",
        metavar="HOST:PORT",
        type=host_and_port,
        help="serve Prometheus metrics there",
    )
    given = parser.parse_args()
    given.path = store_path(given.store)
    given.redis = given.store if given.path is None else None
    if given.path == "":
        parser.error("--store file: needs a path, as in file:/var/lib/netmalloc/pages")
    if given.redis is not None and "://" not in given.redis:
        parser.error(
            "--store takes the path of a file, such as ./pages,"
            " or a URL, such as redis://HOST:PORT"
        )
    if given.redis is not None and given.capacity:
        parser.error("with Redis, its maxmemory takes the place of --capacity")
    if given.redis is not None and given.client_quota:
        parser.error("--client-quota does not work with Redis")
    if given.redis is None and given.replicas:
        parser.error("--replicas needs --store with Redis")
    return given
