"""`pytest --atomicinfer`. Every pytest run loads this module, so it imports nothing of ours."""

import sys
from argparse import Namespace
from collections.abc import Generator
from pathlib import Path

import pytest

_RECORDER = "atomicinfer-recorder"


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
    group.addoption(
        "--atomicinfer-database",
        choices=["postgresql", "mysql", "sqlite"],
        help="the database in production (default: the one that ran, but PostgreSQL for an ORM "
        "that is audited on SQLite)",
    )
    group.addoption(
        "--atomicinfer-isolation",
        choices=["read-committed", "repeatable-read", "serializable"],
        help="its isolation level, where the code sets none (default: the database's own)",
    )
    group.addoption(
        "--atomicinfer-markdown",
        metavar="FILE",
        type=Path,
        help="also write an audit's page as Markdown, for the package's docs",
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
        help="record, then run the tests that reached each finding again, to prove it",
    )
    group.addoption(
        "--atomicinfer-emit-tests",
        metavar="FOLDER",
        type=Path,
        help="confirm, and write a pytest file here for each proof of an audit's finding",
    )
    group.addoption(
        "--atomicinfer-allow-incomplete",
        action="store_true",
        default=None,
        help="let --atomicinfer-fail-on pass although a trace is incomplete",
    )


def _begin(config: pytest.Config, options: Namespace) -> None:
    switches = ("", "_confirm", "_audit", "_shared", "_emit_tests")
    is_asked = any(getattr(options, f"atomicinfer{each}") for each in switches)
    is_forced_run = "_atomicinfer_tests" in sys.modules
    has_begun = config.pluginmanager.has_plugin(_RECORDER)
    if is_asked and not (is_forced_run or has_begun or options.help or options.version):
        from atomicinfer.cli.pytest_session import Recorder

        config.pluginmanager.register(Recorder(config, options), _RECORDER)


# Outermost: before a conftest.py imports the code under test, and before output is captured.
@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> Generator[None, object, object]:
    _begin(early_config, early_config.known_args_namespace)
    return (yield)


def pytest_configure(config: pytest.Config) -> None:
    """In case it is a conftest.py that loads this plugin."""
    _begin(config, config.option)
