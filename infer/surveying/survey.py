"""Replays traces into observations, which merge with those of others in any order."""

import gc
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from msgspec import Struct, field

from atomicinfer.infer.audit import calls, surface
from atomicinfer.infer.model import Deployment, Owner, Rules, Scope, Source
from atomicinfer.infer.observations import Evidence, merge
from atomicinfer.infer.paper import replay as paper_replay
from atomicinfer.infer.paper.observations import PaperObservations
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay import machine
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.census import Census
from atomicinfer.infer.surveying import garbage, memos
from atomicinfer.tracefile.names import is_audited
from atomicinfer.tracefile.reader import Trace

Progress = Callable[[float], None]


class Survey(Struct):
    rules: Rules
    evidence: Evidence = field(default_factory=Evidence)
    """Under either rule set it gives the guards, and the accesses that reports show."""
    paper: PaperObservations = field(default_factory=PaperObservations)
    events: int = 0
    processes: int = 0
    threads: int = 0
    tasks: int = 0
    runs: set[tuple[str, str, int, int]] = field(default_factory=set)
    """The program, Python, seed and number of each."""
    problems: set[str] = field(default_factory=set)
    caveats: set[str] = field(default_factory=set)
    functions: set[str] = field(default_factory=set)
    """Those that ran, constructors aside."""
    run_by_several: set[str] = field(default_factory=set)
    owners: set[Owner] = field(default_factory=set)
    sources: set[Source] = field(default_factory=set)
    scope: Scope | None = None
    """Of the audit, if there was one."""
    deployment: Deployment = Deployment()

    def merge(self, other: "Survey") -> None:
        threads, scope = max(self.threads, other.threads), self.scope or other.scope
        self.scope = None
        merge(self, other)
        self.threads, self.scope = threads, scope
        self.deployment = other.deployment if self.deployment == Deployment() else self.deployment


def _owners(catalog: Catalog) -> set[Owner]:
    """An owner is where its own body is or, if that ran unrecorded, where its first method is."""
    places: dict[str, tuple[bool, str, int]] = {}
    for function in catalog.functions.values():
        code = function.code
        home = f"{code.module}.{function.home}" if function.home else code.module
        line = code.line if function.home else 1
        for name, place in (
            (function.name, (False, function.file, code.line)),
            (home, (True, function.file, line)),
        ):
            if not function.file.startswith("<"):
                places[name] = min(place, places.get(name, place))
    return {
        Owner(name, kind, *places.get(name, (False, "", 0))[1:])
        for name, kind in catalog.owner_kinds.items()
    }


def _read_surface(catalog: Catalog, reading: Reading, scope: Scope, evidence: Evidence) -> None:
    own = [f for f in catalog.functions.values() if is_audited(f.code.module, scope.packages)]
    evidence.auditing.ran = {function.name for function in own}
    files = {f.code.module: f.file for f in own if f.file.endswith(".py")}
    trees = {module: tree for module, file in files.items() if (tree := reading.tree(file))}
    surface.read(trees, evidence.auditing)


@garbage.paused()
def survey(
    paths: Iterable[Path],
    rules: Rules,
    scope: Scope | None,
    deployment: Deployment,
    progress: Progress | None = None,
) -> Survey:
    """What the traces have in common is read once. `progress` is told of the bytes replayed."""
    merged = Survey(rules, scope=scope, deployment=deployment)
    for path in paths:
        if merged.processes:
            gc.collect(0)  # what the last replay left in cycles
        merged.merge(_replay(Trace(path, memos.note), rules, scope, deployment, progress))
    return merged


def _replay(
    trace: Trace,
    rules: Rules,
    scope: Scope | None,
    deployment: Deployment,
    progress: Progress | None,
) -> Survey:
    total = 2 * (1 + (rules == "paper") + bool(scope)) * trace.event_count or 1  # so many passes
    size = trace.path.stat().st_size

    def advance(events: float) -> None:
        if progress:
            progress(size * events / total)

    catalog = Catalog(trace, partial(is_audited, packages=scope.packages) if scope else None)
    census = Census(trace, advance, True, calls.roles(catalog, scope) if scope else None)
    sources = {
        Source(catalog.shown_path(recorded_at), recorded_at, memos.text_of(note))
        for recorded_at, note in trace.tables.sources.items()
    }
    codes = defaultdict(list)
    for function in catalog.functions.values():
        codes[function.file].append(function.code)
    reading = Reading({source.path: source.text for source in sources}, codes, memos.pieces)
    evidence = machine.observe(census, catalog, reading, scope, deployment)
    if scope:
        _read_surface(catalog, reading, scope, evidence)
    if scope and (len(census.threads) > 1 or census.tasks):
        census = Census(trace, advance, True)
        merge(evidence, machine.observe(census, catalog, reading, scope, deployment))
    paper = PaperObservations()
    if rules == "paper":
        paper = paper_replay.observe(Census(trace, advance, False), catalog)
    functions = catalog.functions
    process = trace.process
    run = process.program, process.python, process.seed, process.run
    problems, caveats = set(trace.problems), set(trace.tables.caveats)
    for file, is_outlined in reading.too_new.items():
        unread = f"this Python cannot parse {file}, so parts of it were"
        cure = f"analyze with Python {process.python} to read it all"
        if is_outlined:
            caveats.add(f"{unread} read off the bytecode, where waits go unchecked; {cure}")
        else:
            problems.add(f"{unread} not checked; {cure}")
    return Survey(
        rules=rules,
        evidence=evidence,
        paper=paper,
        events=census.events - census.switches,
        processes=1,
        threads=len(census.threads),
        tasks=census.tasks,
        runs={run} if census.events or not process.is_child else set(),
        problems=problems,
        caveats=caveats,
        functions={f.name for f in functions.values() if not (f.is_constructor or f.code.is_body)},
        run_by_several={functions[entry].name for entry in census.run_by_several},
        owners=_owners(catalog),
        sources=sources,
        scope=scope,
    )
