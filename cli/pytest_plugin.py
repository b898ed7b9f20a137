"""`pytest --atomicinfer`. Every pytest run loads this module, so it imports nothing of ours."""

import sys

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("atomicinfer", "atomic sets and concurrency bugs")
    group.addoption(
        "--atomicinfer",
        action="store_true",
        help="record the tests, and print what their threads share",
    )
    group.addoption(
        "--atomicinfer-output",
        metavar="TRACE",
        help="the folder for the trace and the report (default: pytest.trace)",
    )
    for name, text in (("include", "also trace"), ("exclude", "do not trace")):
        group.addoption(
            f"--atomicinfer-{name}",
            metavar="NAME",
            action="append",
            help=f"{text} this module or package: an import name or a glob",
        )
    group.addoption(
        "--atomicinfer-audit",
        metavar="PACKAGE",
        action="append",
        help="record, and judge the thread safety of this package by the calls that the tests make",
    )
    group.addoption(
        "--atomicinfer-shared",
        metavar="CLASS",
        action="append",
        help="in an audit: threads are meant to share instances of this class",
    )
    group.addoption("--atomicinfer-seed", metavar="N", type=int, help="the seed of the jitter")
    group.addoption(
        "--atomicinfer-no-jitter",
        dest="atomicinfer_jitter",
        action="store_false",
        default=None,
        help="add no thread switches",
    )
    group.addoption(
        "--atomicinfer-fail-on",
        choices=["error", "warning", "confirmed"],
        help="fail the run on a finding that is at least this severe, or was made to fail",
    )
    group.addoption(
        "--atomicinfer-confirm",
        action="store_true",
        help="record, then run the tests that reached each alarm again, and force it",
    )
    group.addoption(
        "--atomicinfer-allow-incomplete",
        action="store_true",
        default=None,
        help="let --atomicinfer-fail-on pass although a trace is incomplete",
    )


def pytest_configure(config: pytest.Config) -> None:
    is_forced_run = "_atomicinfer_tests" in sys.modules
    switches = ("", "_confirm", "_audit", "_shared")
    if not is_forced_run and any(config.getoption(f"atomicinfer{each}") for each in switches):
        from atomicinfer.cli.pytest_session import Recorder

        config.pluginmanager.register(Recorder(config))
