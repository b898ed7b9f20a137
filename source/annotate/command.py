"""From an analysis to a patch, or to changed files."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis, Finding
from atomicinfer.source.annotate import patching, project
from atomicinfer.source.annotate.decorators import leftovers, planning, rewriting
from atomicinfer.source.annotate.locks import planning as lock_planning
from atomicinfer.source.annotate.locks import rewriting as lock_rewriting
from atomicinfer.source.annotate.project import Change
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.annotate.repairs import editing
from atomicinfer.source.annotate.repairs.planning import Repairs
from atomicinfer.source.program import files
from atomicinfer.source.program.entities import Module

Style = Literal["runtime", "locks"]


class Draft(NamedTuple):
    changes: list[Change]
    parts: dict[str, list[Finding]]
    """What can be left out on its own, with the alarms that it ends."""
    messages: list[str]


Drafting = Callable[[Mapping[str, str]], Draft]
"""Is given the parts to leave out, with the reasons."""


class Outcome(NamedTuple):
    patch: bytes
    messages: list[str]


def _mend(repairs: Repairs, locks: lock_planning.Plan, module: Module, text: str) -> str:
    edits = repairs.edits[module.path]
    locked = lock_rewriting.rewrite(locks, module, editing.begin(text, edits))
    return editing.finish(locked, edits)


def _draft(analysis: Analysis, style: Style, without: Mapping[str, str]) -> Draft:
    recorded = Recorded(analysis)
    messages = [f"left a file: {reason}" for reason in recorded.unreadable.values()]
    if style == "locks":
        repairs = Repairs(recorded, without)
        locks = lock_planning.Plan(recorded, repairs.left, without)
        rewrite = partial(_mend, repairs, locks)
        parts = repairs.parts | {each.name: each.alarms for each in locks.parts}
        messages += (*repairs.messages, *locks.describe())
    else:
        plan = planning.Plan(recorded, without)
        rewrite, parts = partial(rewriting.rewrite, recorded.program), plan.parts()
        messages += leftovers.describe(plan)
    if not analysis.complete:
        messages.append("the analysis is incomplete, so it may have missed fields and locks")

    # The plan rests on the recorded text alone, so a second run recognises its own result.
    changes: dict[Path, Change] = {}
    for module in recorded.program.modules:
        path, old = recorded.paths[module.path], recorded.texts[module.path]
        new = rewrite(module, old)
        if new == old:
            continue
        content = files.read(path)
        current = files.decode(content, path)
        if current not in (old, new):
            raise Error(f"{path} has changed since it was recorded; record and analyze it again")
        if current == old:
            files.parse(new, module.path)
            changes[path] = Change(path, content, patching.splice(content, old, new, path))
    return Draft(list(changes.values()), parts, messages)


def annotate(
    analysis: Analysis,
    origin: Path,
    *,
    write: bool,
    style: Style = "runtime",
    choose: Callable[[Drafting], Draft] = lambda drafting: drafting({}),
) -> Outcome:
    """`origin` is where the analysis was read from. `choose` may try drafts before it takes one."""
    changes, _, messages = choose(partial(_draft, analysis, style))
    if not changes:
        return Outcome(b"", [*messages, "nothing to change"])
    here, paths = Path.cwd().resolve(), [each.path for each in changes]
    base = Path(os.path.commonpath([here, *paths]))
    if write:
        folders = project.roots(origin)
        for change in changes:
            project.require_inside(change, folders)
        project.write(changes)
        messages += [f"annotated {os.path.relpath(path, here)}" for path in paths]
    elif base != here:
        base = Path(os.path.commonpath([path.parent for path in paths]))
        messages.append(f"apply the patch in {base}")
    patch = b"".join(patching.unified(p.relative_to(base), old, new) for p, old, new in changes)
    return Outcome(patch, messages)
