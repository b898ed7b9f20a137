"""Infer atomic sets, aliases and units of work from runs of threaded Python programs.

Importing this package loads nothing else; each function imports what it needs.
"""

from __future__ import annotations

from atomicinfer.errors import Error

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from contextlib import AbstractContextManager
    from os import PathLike

    from atomicinfer.infer.model import Analysis, Database, Isolation, Rules

__all__ = ["Analysis", "Error", "analyze", "record"]


def __getattr__(name: str) -> object:
    if name != "Analysis":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from atomicinfer.infer.model import Analysis

    return Analysis


def record(
    path: str | PathLike[str],
    *,
    include: Iterable[str] = (),
    exclude: Iterable[str] = (),
    seed: int = 0,
    jitter: bool = True,
    max_size: int | None = None,
) -> AbstractContextManager[None]:
    """Record all threads, and new child processes, for the length of a `with` block.

    The trace goes into the folder `path`. The options are those of `atomicinfer record`;
    `max_size` is in bytes. Raises Error if this process cannot be recorded.
    """
    from atomicinfer.tracer.support import load_probe

    load_probe()
    from atomicinfer.tracer.recording import region

    return region.record(path, include, exclude, seed=seed, jitter=jitter, max_size=max_size)


def analyze(
    *traces: str | PathLike[str],
    rules: Rules = "evidence",
    ignore: Iterable[str] = (),
    audit: Iterable[str] = (),
    shared: Iterable[str] = (),
    database: Database | None = None,
    isolation: Isolation | None = None,
) -> Analysis:
    """Analyse trace folders or files together, and give what `analysis.json` would hold.

    The options are those of `atomicinfer analyze`; pyproject.toml is not read.
    Raises Error for a trace that cannot be used.
    """
    from pathlib import Path

    from atomicinfer.infer import analysis
    from atomicinfer.infer.surveying import choices, garbage, memos, workers
    from atomicinfer.tracefile.reader import find_files

    if rules not in ("evidence", "paper"):
        raise Error(f"there are no rules called {rules!r}; choose 'evidence' or 'paper'")
    if not traces:
        raise Error("no trace was given; pass the folder that `record` wrote")
    ignore, audit, shared = ([x] if isinstance(x, str) else x for x in (ignore, audit, shared))
    scope = choices.scope_of(audit, shared)
    deployment = choices.deployment_of(database, isolation)
    with garbage.paused(), memos.forgotten():
        merged = workers.gather(
            find_files(map(Path, traces)), rules, scope=scope, deployment=deployment
        )
        return analysis.infer(merged, list(ignore))
