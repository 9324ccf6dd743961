# SPDX-License-Identifier: MIT
"""Which tests run on which kernel, and in what order. See CONTRIBUTING.md."""

import functools

import pytest

from harness import kernels, network, shell
from harness.shell import end_with_parent
from progress import Progress
from rig import Rig

DEBUG_SLOWDOWN = 5
kernel_named = functools.cache(kernels.get)


def pytest_addoption(parser):
    parser.addoption("--kernel", action="append", default=[])
    parser.addoption("--stress-seconds", type=int, default=8)
    parser.addoption("--brief", action="store_true")
    parser.addoption("--full", action="store_true")


def pytest_configure(config):
    if config.getoption("brief") and config.getoption("full"):
        raise pytest.UsageError("give --brief or --full, but not both")
    if hasattr(config, "workerinput"):
        end_with_parent()
    else:
        config.pluginmanager.register(Progress())


def pytest_generate_tests(metafunc):
    if "kernel" in metafunc.fixturenames:
        names = [name for name in metafunc.config.getoption("kernel") if name != "host"]
        metafunc.parametrize("kernel", names or [None])


def kernel_of(item):
    return item.callspec.params["kernel"] if "kernel" in item.fixturenames else "host"


def settings_of(item):
    marks = item.iter_markers("guest")
    return {name: value for mark in marks for name, value in mark.kwargs.items()}


def rig_settings(item):
    """The others only choose the kernels."""
    return {k: v for k, v in settings_of(item).items() if k not in ("needs", "usual")}


def is_wanted(item, option):
    kernel, settings = kernel_of(item), settings_of(item)
    if kernel not in (option.kernel or ["host"]):
        return False
    if "needs" in settings and settings["needs"] not in kernel_named(kernel).options:
        return False
    if settings.get("usual") and kernel != kernels.usual():
        return False
    if not option.brief or option.keyword or option.file_or_dir:
        return True
    if kernel in ("host", "gcov", kernels.usual()):
        return not item.get_closest_marker("full")
    mark = item.get_closest_marker("every_kernel")
    return bool(mark) and kernel != mark.kwargs.get("but")


def group_of(item):
    """Tests of one group run in one worker, and so share what is dear to set up."""
    settings = settings_of(item)
    if settings.get("parallel"):
        return "parallel"  # two such guests would also slow each other down badly
    if settings.get("counting"):
        return f"counting-{kernel_of(item)}"
    if "peer" in item.fixturenames:
        return f"two-guests-{kernel_of(item)}"
    if settings.get("needs") == "FAILSLAB":
        return "failslab"
    if "packages" in item.fixturenames:
        return "packages"
    if item.path.name in ("test_broker.py", "test_redis.py", "test_stores.py"):
        return item.path.stem
    return ""


def rank(item):
    """Long work comes first, and a worker changes its guest as seldom as may be."""
    kernel, group, settings = kernel_of(item), group_of(item), rig_settings(item)
    kmemleak = settings.pop("kmemleak", True)
    by_kernel = kernel == "host", kernel != "debug", kernel
    return not group, group, *by_kernel, not settings, kmemleak


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    items[:] = sorted((i for i in items if is_wanted(i, config.option)), key=rank)
    for item in items:
        if group := group_of(item):
            item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session", autouse=True)
def private_network():
    network.isolate()


@pytest.fixture(scope="session")
def shared_rig():
    rig = Rig()
    yield rig
    rig.stop()


@pytest.fixture
def rig(shared_rig, kernel, request, monkeypatch):
    """A guest with the module loaded. Afterwards nothing may be left or logged."""
    settings = rig_settings(request.node)
    # Kmemleak doubles the time, so a brief run keeps it for stress and failed calls.
    if request.config.getoption("brief"):
        settings["kmemleak"] = group_of(request.node) in ("parallel", "failslab")
    if kernel == "debug":
        monkeypatch.setattr(shell, "slowdown", DEBUG_SLOWDOWN)
    shared_rig.begin(kernel_named(kernel), **settings)
    yield shared_rig
    shared_rig.end()
