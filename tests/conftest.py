# SPDX-License-Identifier: MIT
"""Tests under guest/ run once for each kernel; the others with --kernel=host."""

import pytest

from harness import kernels, network
from rig import Rig


def pytest_addoption(parser):
    parser.addoption("--kernel", default="host")
    parser.addoption("--stress-seconds", type=int, default=10)
    parser.addoption(
        "--brief-kmemleak",
        action="store_true",
        help="kmemleak doubles the time, so stop it after the tests marked for it",
    )


def marked(item, name):
    return bool(item.get_closest_marker(name))


def belongs(item, kernel):
    if item.path.parent.name != "guest":
        return kernel == "host"
    marks = {mark.name for mark in item.iter_markers()}
    if "latest" in marks:
        return kernel == "6.12"
    return kernel != "host" and ("stock" if kernel == "debug" else "debug") not in marks


def pytest_collection_modifyitems(config, items):
    items[:] = [item for item in items if belongs(item, config.getoption("kernel"))]
    # In this order the shared guest boots only once.
    items.sort(key=lambda item: marked(item, "own_guest") - marked(item, "kmemleak"))


def pytest_runtest_logreport(report):
    """A run is long, so tell of a failure at once."""
    if report.failed:
        print(f"\n{report.nodeid}\n{report.longreprtext}", flush=True)


@pytest.fixture(scope="session", autouse=True)
def private_network():
    network.isolate()


@pytest.fixture(scope="session")
def shared_rig(request):
    rig = Rig(kernels.get(request.config.getoption("kernel")))
    yield rig
    try:
        rig.stop_kmemleak()
    finally:
        rig.close()


@pytest.fixture
def rig(shared_rig, request):
    """A guest with the module loaded. Afterwards nothing may be left or logged."""
    if request.config.getoption("brief_kmemleak"):
        if not marked(request.node, "kmemleak"):
            shared_rig.stop_kmemleak()
    mark = request.node.get_closest_marker("own_guest")
    shared_rig.begin(mark and mark.kwargs)
    yield shared_rig
    shared_rig.end()
