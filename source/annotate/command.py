"""From an analysis to a patch, or to changed files."""

import os
from pathlib import Path
from typing import NamedTuple

from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis
from atomicinfer.source.annotate import leftovers, patching, project, rewriting
from atomicinfer.source.annotate.planning import Plan
from atomicinfer.source.annotate.project import Change
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program import files


class Outcome(NamedTuple):
    patch: bytes
    messages: list[str]


def annotate(analysis: Analysis, origin: Path, *, write: bool) -> Outcome:
    """`origin` is where the analysis was read from."""
    sources = {source.path: source for source in analysis.sources}
    paths = {name: project.locate(source.recorded_at) for name, source in sources.items()}
    off_limits = {name: place for name in paths if (place := project.off_limits(paths[name]))}
    recorded = Recorded(analysis)
    plan = Plan(recorded, off_limits)

    # The plan rests on the recorded text alone, so a second run recognises its own result.
    changes: dict[Path, Change] = {}
    for module in recorded.program.modules:
        path, old = paths[module.path], sources[module.path].text
        new = rewriting.rewrite(recorded.program, module, old)
        if new == old:
            continue
        content = files.read(path)
        current = files.decode(content, path)
        if current not in (old, new):
            raise Error(f"{path} has changed since it was recorded; record and analyze it again")
        if current == old:
            files.parse(new, module.path)
            changes[path] = Change(path, content, patching.splice(content, old, new, path))

    messages = leftovers.describe(plan)
    if not changes:
        return Outcome(b"", [*messages, "nothing to change"])
    here = Path.cwd().resolve()
    base = Path(os.path.commonpath([here, *changes]))
    if write:
        folders = project.roots(origin)
        for change in changes.values():
            project.require_inside(change, folders)
        project.write(list(changes.values()))
        messages += [f"annotated {os.path.relpath(path, here)}" for path in changes]
    elif base != here:
        base = Path(os.path.commonpath([path.parent for path in changes]))
        messages.append(f"apply the patch in {base}")
    patch = b"".join(
        patching.unified(p.relative_to(base), old, new) for p, old, new in changes.values()
    )
    return Outcome(patch, messages)
