# SPDX-License-Identifier: MIT
"""A pytest plugin that prints counts at intervals, and each failure at once."""

import pytest

from harness.shell import showing_progress


class Progress:
    def __init__(self):
        self.done, self.failed = 0, set()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtestloop(self, session):
        def describe():
            total = session.testscollected
            return f"{self.done} of {total} tests have run, {len(self.failed)} failed"

        with showing_progress(describe):
            yield

    def pytest_runtest_logreport(self, report):
        self.done += report.when == "teardown"
        if report.failed:
            self.failed.add(report.nodeid)
            print(f"\n{report.nodeid}\n{report.longreprtext}", flush=True)

    def pytest_report_teststatus(self, report, config):
        """No dots."""
        if report.passed and report.when == "call" and config.option.verbose <= 0:
            return "passed", "", ""
