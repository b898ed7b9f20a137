"""An audit's verdict on each public class and module, and on each piece of global state."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

from atomicinfer.infer import graphs
from atomicinfer.infer.model import (
    CONSTRUCTORS,
    Audit,
    Safety,
    Scope,
    Verdict,
    attribute_of,
    listed,
    owner_of,
)
from atomicinfer.infer.observations import STATEFUL
from atomicinfer.infer.rules import audit
from atomicinfer.infer.rules.explaining import Explained
from atomicinfer.infer.rules.findings import Inferred
from atomicinfer.infer.rules.hazards import Harm, Hazard
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.tracefile.names import is_audited


class _Judgement(NamedTuple):
    safety: Safety
    detail: str = ""
    finding: str | None = None
    supposed: str | None = None
    fields: tuple[str, ...] = ()


def _worst(*judgements: _Judgement) -> _Judgement:
    return min(judgements, key=lambda each: get_args(Safety).index(each.safety))


def _only_fills(hazard: Hazard, sharing: Sharing) -> bool:
    """Two threads may each make an object for one place, but none was seen to change."""
    made = sharing.evidence.uses[hazard.candidate.second].stores
    return hazard.story.harm is Harm.TWICE and bool(made) and STATEFUL not in made


class _Judge:
    def __init__(self, scope: Scope, sharing: Sharing, inferred: Inferred) -> None:
        self._scope, self._sharing, self._seen = scope, sharing, sharing.evidence.auditing
        self._globals: set[str] = set()
        self._reached: dict[str, set[str]] = defaultdict(set)
        """The state that changes, by the class or closure that it is reached from."""
        for conflict in sharing.evidence.conflicts:
            for root in (each for each in conflict.roots if each.why != "store"):
                into = self._globals if root.is_global else self._reached[root.name]
                into.add(conflict.first.field)
        self._owned: dict[str, set[str]] = defaultdict(set)
        for field in self._globals.union(*self._reached.values()):
            self._owned[owner_of(field)].add(field)
        self.set_up: dict[str, set[str]] = defaultdict(set)
        """The calls that configure each field."""
        for field, function in self._seen.configured:
            self.set_up[field].add(audit.call_name(function, sharing))
        self.unsafe_calls: set[str] = set()
        self._faults: dict[str, list[_Judgement]] = defaultdict(list)
        for each in inferred.explained:
            if each.finding.severity != "note" and not each.finding.store:
                self._note(each, self._fault(each)._replace(finding=each.finding.id))
        for each in inferred.supposed:
            self._note(each, self._fault(each)._replace(supposed=each.finding.id))

    def _note(self, alarm: Explained, fault: _Judgement) -> None:
        for field in alarm.finding.fields:
            self._faults[field].append(fault)
        if alarm.hazards and fault.safety == "unsafe" and not alarm.finding.is_in_requests:
            candidate = alarm.hazards[0].candidate
            if any(root.is_global for root in candidate.conflict.roots):
                self.unsafe_calls.update(audit.calls(candidate, self._sharing))

    def _fault(self, alarm: Explained) -> _Judgement:
        """What an alarm, or one that sharing would give, says of its fields."""
        hazards = alarm.hazards
        left = [each for each in hazards if not (each.doubt and each.doubt.set_up_by)]
        if hazards and not left:
            functions = {each.doubt.set_up_by for each in hazards if each.doubt}
            calls = {audit.call_name(each, self._sharing) for each in functions}
            if not audit.is_supposed(hazards[0].candidate):
                self.set_up[hazards[0].candidate.first.field] |= calls
            return _Judgement("configured", " and ".join(sorted(calls)))
        if left and all(_only_fills(each, self._sharing) for each in left):
            fields = listed(each.candidate.second.field for each in left)
            return _Judgement("racy-cache", f"Two threads may both fill {fields}.")
        return _Judgement("unsafe", alarm.gist)  # which calls race is no matter to a class

    def _judge(self, fields: set[str], *, is_global: bool = False) -> _Judgement:
        """What only sharing another instance would bring about says nothing of a global one."""
        every = (each for field in sorted(fields) for each in self._faults.get(field, ()))
        if faults := [each for each in every if each.finding or not is_global]:
            return _worst(*faults)
        if not fields:
            return _Judgement("unchanged")
        guards = {field: self._sharing.guards.get(field) for field in fields}
        locks = {self._sharing.name_near(lock, [f]) for f, lock in guards.items() if lock}
        if bare := [field for field, lock in guards.items() if not lock]:
            rest = f" {listed(locks)} guards the rest." if locks else ""
            detail = f"No lock covers the changes to {listed(bare)}.{rest}"
            return _Judgement("no-race", detail, fields=tuple(sorted(fields)))
        return _Judgement("guarded", listed(locks), fields=tuple(sorted(fields)))

    def _verdict(
        self, name: str, kind: Literal["class", "module", "global"], judgement: _Judgement
    ) -> Verdict:
        shown = audit.public_name(name, self._sharing) if kind == "class" else name
        return Verdict(name, kind, public_name=shown * (shown != name), **judgement._asdict())

    def classes(self) -> Iterator[Verdict]:
        ran: dict[str, set[str]] = defaultdict(set)
        for name in (each for each in self._seen.ran if each[-1] != ">"):
            ran[owner_of(name)].add(attribute_of(name))
        outlived = {name for pair in self._seen.lineages for name in pair}
        graph = graphs.successors(self._seen.lineages | self._seen.bases)
        for name in self._seen.classes:
            family = {name} | graphs.descendants(graph, name)
            # A subclass is no safer than its bases, whose methods it has.
            state = (self._owned[each] | self._reached.get(each, set()) for each in family)
            own = self._judge(self._owned[name] | self._reached.get(name, set()))
            judgement = _worst(own, self._judge(set().union(*state)))
            methods = set().union(*(ran[each] for each in family))
            if judgement.safety == "unchanged" and name not in outlived:
                if family <= self._seen.plain:
                    continue  # such as an exception or an enumeration: there is nothing to say
                if not ran[name] - CONSTRUCTORS and not (ran[name] and methods - CONSTRUCTORS):
                    judgement = _Judgement("not-exercised")
                elif methods & CONSTRUCTORS:  # else its instances may have no state at all
                    judgement = _Judgement("confined", "Each was used by the call that made it.")
            yield self._verdict(name, "class", judgement)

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
        closures: dict[str, set[str]] = defaultdict(set)
        for name, fields in self._reached.items():
            if name in self._seen.ran - self._seen.classes:
                closures[self._module_of(name)] |= fields
        calls = (name for name in self._seen.ran - self._seen.classes if name[-1] != ">")
        exercised = set(map(self._module_of, calls))
        offering = set(map(self._module_of, self._seen.public))
        for module in self._seen.modules:
            own = self._judge(state[module], is_global=True)
            judgement = _worst(own, self._judge(closures[module]))
            if module not in exercised and module in offering:
                judgement = _Judgement("not-exercised")
            yield self._verdict(module, "module", judgement)

    def global_state(self) -> Iterator[Verdict]:
        """The package's own. What it does to others' shows in the verdict on its module."""
        for field in self._globals | {field for field, _ in self._seen.configured}:
            judgement = self._judge({field}, is_global=True)
            if field not in self._globals:
                judgement = _Judgement("configured", " and ".join(sorted(self.set_up[field])))
            if is_audited(field, self._scope.packages):
                yield self._verdict(field, "global", judgement)


def judge(scope: Scope, sharing: Sharing, inferred: Inferred) -> Audit:
    judging, seen = _Judge(scope, sharing, inferred), sharing.evidence.auditing
    verdicts = [*judging.classes(), *judging.modules(), *judging.global_state()]
    cited = {each.supposed for each in verdicts if each.safety == "unsafe"}
    return Audit(
        scope,
        tuple(sorted(verdicts, key=lambda each: (each.name, each.kind))),
        len(seen.public),
        tuple(sorted(seen.public - seen.ran)),
        tuple(sorted(set().union(*judging.set_up.values()))),
        tuple(sorted(judging.unsafe_calls)),
        tuple(each.finding for each in inferred.supposed if each.finding.id in cited),
        seen.requests,
    )
