"""What an audit says: why an object counts as shared, and a verdict on each part of a package."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from atomicinfer.infer.model import (
    CONSTRUCTORS,
    Audit,
    Finding,
    Safety,
    Scope,
    Verdict,
    alarms_among,
    attribute_of,
    listed,
    owner_of,
    short,
)
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.sharing import Sharing

_REASONS = {
    "global": "it is global state, reached from {}",
    "default": "it is a default argument of {}, which is made once",
    "lock": "{} owns a lock, so threads are meant to share it",
    "asked": "{} was named as shared",
    "supposed": "",
}


def is_supposed(candidate: Candidate) -> bool:
    """Whether it can happen only if somebody shares an object that nothing says is shared."""
    return any(root.why == "supposed" for root in candidate.rival.conflict.roots)


def reason(candidate: Candidate) -> str | None:
    reasons = (_REASONS[root.why].format(root.name) for root in candidate.rival.conflict.roots)
    return next(reasons, None)


def race(candidate: Candidate, sharing: Sharing) -> str:
    """Which two calls race, and on what grounds; nothing if real threads do."""
    why, summary = reason(candidate), sharing.evidence.conflicts[candidate.rival.conflict]
    if not why:
        return ""
    entries = {summary.first.entry, summary.second.entry}
    calls = (
        f"Two calls of {listed(entries)}" if len(entries) == 1 else f"Calls of {listed(entries)}"
    )
    return f" {calls} race. The state is shared because {why}."


class _Judge:
    def __init__(self, sharing: Sharing, alarms: Sequence[Finding], supposed: Sequence[Finding]):
        self._sharing, self._seen = sharing, sharing.evidence.auditing
        self._alarms = alarms_among(alarms)
        self._supposed = supposed
        self._globals: set[str] = set()
        self._reached: dict[str, set[str]] = defaultdict(set)
        """The state that changes, by the class or closure that it is reached from."""
        for conflict in sharing.evidence.conflicts:
            for root in conflict.roots:
                into = self._globals if root.is_global else self._reached[root.name]
                into.add(conflict.first.field)
        self._bases: dict[str, set[str]] = defaultdict(set)
        for name, base in self._seen.lineages:
            self._bases[name].add(base)
        self._changing = self._globals.union(*self._reached.values())

    def _judge(self, fields: set[str]) -> tuple[Safety, str, str | None]:
        for finding in (*self._alarms, *self._supposed):
            if not fields.isdisjoint(finding.fields):
                return "unsafe", finding.message, finding.id if finding in self._alarms else None
        if not fields:
            return "unchanged", "", None
        guards = {field: self._sharing.guards.get(field) for field in fields}
        locks = {self._sharing.name_near(lock, [f]) for f, lock in guards.items() if lock}
        if bare := [field for field, lock in guards.items() if not lock]:
            rest = f" {listed(locks)} guards the rest." if locks else ""
            return "no-race", f"{listed(bare)} can change with no lock, harmlessly.{rest}", None
        return "guarded", listed(locks), None

    def classes(self) -> Iterator[Verdict]:
        used = {owner_of(name) for name in self._seen.ran if name[-1] != ">"}
        used -= self._only_built()
        for name in self._seen.classes:
            family = self._bases.get(name, {name})
            own = {field for field in self._changing if owner_of(field) == name}
            fields = own | self._reached.get(name, set())
            if fields or name in self._bases or (self._is_bare(name) and name in used):
                yield Verdict(name, "class", *self._judge(fields))
            else:
                is_inner = not family.isdisjoint(used)
                detail = "Its instances were only used inside the calls that made them." * is_inner
                yield Verdict(name, "class", "not-exercised", detail)

    def _only_built(self) -> set[str]:
        methods = defaultdict(set)
        for name in self._seen.ran:
            methods[owner_of(name)].add(attribute_of(name))
        return {name for name, own in methods.items() if own <= CONSTRUCTORS}

    def _is_bare(self, name: str) -> bool:
        """Whether nothing builds its instances, so that they may have no state at all."""
        return not any(f"{name}.{each}" in self._seen.ran for each in CONSTRUCTORS)

    def _module_of(self, name: str) -> str:
        """The public module that a name lies in, or under."""
        while name and name not in self._seen.modules:
            name = name.rpartition(".")[0]
        return name

    def modules(self) -> Iterator[Verdict]:
        state = defaultdict(set)
        for field in self._globals:
            users = (use.position.function for use in self._sharing.uses[field] if use.writes)
            for name in (field, *users):
                state[self._module_of(name)].add(field)
        for name, fields in self._reached.items():
            if name not in self._bases and name not in self._seen.classes:  # a closure
                state[self._module_of(name)] |= fields
        calls = (name for name in self._seen.ran - self._seen.classes if name[-1] != ">")
        exercised = set(map(self._module_of, calls))
        offering = set(map(self._module_of, self._seen.public))
        for module in self._seen.modules:
            if module in exercised or module not in offering:
                yield Verdict(module, "module", *self._judge(state[module]))
            else:
                yield Verdict(module, "module", "not-exercised", "")

    def global_state(self) -> Iterable[Verdict]:
        setters = defaultdict(set)
        for field, function in self._seen.configured:
            setters[field].add(function)
        for field in setters.keys() - self._globals:
            yield Verdict(field, "global", "configured", listed(map(short, setters[field])))
        yield from (Verdict(field, "global", *self._judge({field})) for field in self._globals)


def judge(
    scope: Scope, sharing: Sharing, alarms: Sequence[Finding], supposed: Sequence[Finding]
) -> Audit:
    """`supposed` are the findings that there would be if every instance were shared."""
    judging, seen = _Judge(sharing, alarms, supposed), sharing.evidence.auditing
    verdicts = sorted([*judging.classes(), *judging.modules(), *judging.global_state()])
    return Audit(scope, tuple(verdicts), len(seen.public), tuple(sorted(seen.public - seen.ran)))
