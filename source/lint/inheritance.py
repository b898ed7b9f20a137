"""Finds where a subclass breaks what its bases promise (views paper, 4.3)."""

from collections.abc import Iterator

from atomicinfer.source.program.coverage import Coverage
from atomicinfer.source.program.entities import Class

_Found = Iterator[tuple[int, str]]


def broken_promises(coverage: Coverage, owner: Class) -> _Found:
    """Lines with their messages."""
    for base in owner.bases:
        yield from _inherited_views(owner, base)
    yield from _inherited_methods(coverage, owner)
    yield from _overrides(coverage, owner)


def _inherited_views(owner: Class, base: Class) -> _Found:
    """Code that knows only the base class must keep every right that it has there."""
    inherited = base.views()
    in_views = {name for view in inherited.values() for name in view.methods}
    preferred = {name for view in owner.views().values() for name in view.preferred}
    for view in owner.declared_views:
        old = inherited.get(view.name)
        for name in sorted(old.writes & (view.reads - view.writes)) if old else ():
            message = f"view {view.name!r} cannot make {name} read-only"
            yield view.line, f"{message}: it may write it in {base.qualname}"
        for name in sorted(view.methods - preferred - in_views):
            if base.method(name):
                message = f"{name}() needs no view in {base.qualname}"
                yield view.line, f"{message}, so it must be preferred here"


def _inherited_methods(coverage: Coverage, owner: Class) -> _Found:
    """A base's method does not hold what only the subclass protects."""
    if not owner.declared_sets and not owner.declared_views:
        return
    in_views = {name for view in owner.views().values() for name in view.methods}
    for base in owner.lineage[1:]:
        for method in base.methods:
            is_covered = method.attribute in in_views or owner.monitors(method.attribute)
            if is_covered or method not in owner.method(method.attribute):
                continue
            for use in coverage.kinds.bodies[method].uses:
                path, name = use.path[:-1], use.path[-1]
                if path != (method.receiver,) or base.protects(name):
                    continue
                wanted = owner.set_of(name)
                if owner.protects(name) and not all(
                    wanted and coverage.holds_set(method, holds, path, wanted)
                    for holds in coverage.ways(method, use.context)
                ):
                    message = f"{owner.qualname} protects {name}, but inherits"
                    message += f" {method.qualname}(), which uses it freely"
                    yield owner.node.lineno, message


def _overrides(coverage: Coverage, owner: Class) -> _Found:
    """Callers of the base class count on one atomic step, which two calls are not."""
    for method in owner.methods:
        body = coverage.kinds.bodies[method]
        own = [
            call
            for call in body.calls
            if coverage.kinds.callees(method, call)[0] == (method.receiver,)
            and any(callee.units for callee in coverage.kinds.callees(method, call)[1])
            and not all(coverage.ways(method, call.context))
        ]
        for old in owner.method(method.attribute, inherited=True)[:1]:
            if any(unit.own for unit in old.units) and len(own) > 1:
                message = f"{method.qualname} splits the unit of work {old.qualname}"
                yield method.node.lineno, f"{message}; add @unit_of_work"
