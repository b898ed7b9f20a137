"""Which fields threads compete for, and which lock guards each."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from atomicinfer.infer.model import AtomicSet, Party, Position, attribute_of, owner_of
from atomicinfer.infer.observations import Conflict, Evidence, Pair, Use, Wait


class Rival(NamedTuple):
    """Another thread's side of a conflict, as seen from one use."""

    use: Use
    conflict: Conflict
    party: Party
    own_party: Party
    created_at: Position | None
    own_caller: str
    """What called the function of the use that it is seen from, if that reads."""
    claims: tuple[str, ...]

    def can_split(self, pair: Pair) -> bool:
        conflict = self.conflict
        is_open = not conflict.turns or bool(pair.pauses)
        return conflict.concurrent and is_open and set(conflict.common).isdisjoint(pair.held)

    @property
    def races(self) -> bool:
        return self.conflict.concurrent and not self.conflict.common


def _rivals(evidence: Evidence) -> dict[Use, list[Rival]]:
    rivals = defaultdict(list)
    for conflict, summary in sorted(evidence.conflicts.items()):
        first = summary.first.party(conflict.first.locks)
        second = summary.second.party(conflict.second.locks)
        created_at = min(summary.created_at, default=None)
        uses, parties = (conflict.first, conflict.second), (first, second)
        for own in range(1 + (conflict.second != conflict.first)):
            use, party, claims = uses[1 - own], parties[1 - own], conflict.claims[1 - own]
            caller = conflict.callers[own]
            rivals[uses[own]].append(
                Rival(use, conflict, party, parties[own], created_at, caller, claims)
            )
    return dict(rivals)


def _is_receiver(field: str, wait: Wait) -> bool:
    name, is_mangled = attribute_of(field), wait.receiver.startswith("__")
    return name.endswith(wait.receiver) if is_mangled else name == wait.receiver


class Sharing:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.rivals = _rivals(evidence)
        self._lock_names: dict[str, set[str]] = defaultdict(set)
        for first_name, name in evidence.lock_names:
            self._lock_names[first_name].add(name)
        self.lock_fields = {name for _, name in evidence.lock_names}

        self.uses: dict[str, list[Use]] = defaultdict(list)
        # A queue guards itself, so it is a matter for findings alone, and in no set.
        for use in sorted(each for each in evidence.uses if each.container != "queue"):
            if use.field not in self.lock_fields or use.writes or use in self.rivals:
                self.uses[use.field].append(use)
        self.contended = {
            use.field for use in self.rivals if use.container not in ("queue", "rows")
        }
        self.stored = {use.field for use in evidence.uses if use.stored.client}
        """The tables, columns and keys."""
        self.sets: Mapping[str, AtomicSet] = {}
        """By field. It is empty at first, since the stories that need no sets bear on them."""
        self.exports = dict(sorted(evidence.auditing.exports, key=lambda e: (-len(e[1]), e)))
        self.takes: dict[str, set[str]] = defaultdict(set)
        """The locks that each function takes itself."""
        for function, lock in evidence.calling.takes:
            self.takes[function].add(lock)
        self.guards = {field: self._guard(field) for field in self.uses}
        self.pairs = sorted(evidence.pairs)
        self.before: dict[Use, list[Pair]] = defaultdict(list)
        """The pairs that end in each use."""
        self.after: dict[Use, list[Pair]] = defaultdict(list)
        self.written_with: set[tuple[Use, str]] = set()
        """Each write, with each field that its section writes too."""
        for pair in self.pairs:
            first, second = pair.first, pair.second
            if pair.held and pair.together and first.writes and second.writes:
                self.written_with |= {(first, second.field), (second, first.field)}
            self.before[pair.second].append(pair)
            self.after[pair.first].append(pair)

    def pause_within(self, use: Use) -> Position | None:
        """Where a task gives way in a loop, or before it finishes a published object."""
        rounds = (each.pauses for each in self.after.get(use, ()) if each.second == use)
        pauses = (pause.position for each in rounds for pause in each)
        return next(iter(self.evidence.uses[use].paused_at), None) or next(pauses, None)

    def earlier(self, use: Use) -> list[Pair]:
        """The pairs that end in it, and begin at its location."""
        return [each for each in self.before[use] if each.same_location]

    def later(self, use: Use) -> list[Use]:
        """What its operation goes on to do at its location."""
        return [each.second for each in self.after[use] if each.same_location]

    def is_update(self, write: Use) -> bool:
        """Whether it stores something made from what was there."""
        return any(each.relation.feeds for each in self.earlier(write))

    def is_decided(self, use: Use) -> bool:
        """Whether a check of its location decides that it runs."""
        return any(each.relation.governs for each in self.earlier(use))

    def active(self, field: str) -> list[Use]:
        """The uses that say how a field is shared: not setting up, nor reading the outcome."""
        uses = self.uses.get(field, [])
        if field in self.contended:
            return [use for use in uses if use in self.rivals]
        return [use for use in uses if use.writes and self.evidence.uses[use].after_sharing]

    def count(self, fields: Iterable[str]) -> int:
        return sum(self.evidence.uses[use].count for f in fields for use in self.uses.get(f, ()))

    def _guard(self, field: str) -> str | None:
        """The lock that half the writes or half of all uses hold; the owner's own by choice."""
        uses = self.active(field)
        writes = [use for use in uses if use.writes]
        own = {lock for use in uses for lock in self.evidence.uses[use].own_locks}
        rivals = (rival for use in uses for rival in self.rivals.get(use, ()))
        common = {lock for rival in rivals for lock in rival.conflict.common}

        def share(lock: str, among: list[Use]) -> float:
            places = {use.position for use in among}
            missed = {use.position for use in among if lock not in use.locks}
            return 1 - len(missed) / len(places) if places else 0

        def depth(lock: str) -> int:
            return max(use.locks.index(lock) for use in uses if lock in use.locks)

        candidates = [
            lock
            for lock in sorted((own | common) & {lock for use in uses for lock in use.locks})
            if max(share(lock, writes), share(lock, uses)) >= 0.5 or lock in own & common
        ]
        if field in self.stored:  # a write takes its lock by itself, so only the reads tell
            reads = [use for use in uses if not use.writes]
            candidates = [lock for lock in candidates if share(lock, reads or uses) == 1]
        return max(
            candidates,
            key=lambda lock: (share(lock, writes), lock in own, share(lock, uses), depth(lock)),
            default=None,
        )

    def all_names(self, lock: str) -> set[str]:
        return self._lock_names.get(lock) or {lock}

    def names_near(self, lock: str, fields: Iterable[str]) -> list[str]:
        """A lock's names on the owners of some fields, or else its first name."""
        owners = set(map(owner_of, fields))
        near = {name for name in self.all_names(lock) if owner_of(name) in owners}
        return sorted(
            near or {n for n in self.all_names(lock) if owner_of(n) == owner_of(lock)} or {lock}
        )

    def name_near(self, lock: str, fields: Iterable[str]) -> str:
        names = self.names_near(lock, fields)
        return lock if lock in names else names[0]

    def guard_of(self, fields: Iterable[str]) -> list[str]:
        """The names of the lock that guards every one of the fields that needs a guard."""
        fields = list(fields)
        guards = {self.guards[field] for field in fields if self.active(field)}
        if not guards:  # none of them changes, so go by the reads
            uses = (use for field in fields for use in self.uses.get(field, ()))
            reads = [use for use in uses if self.evidence.uses[use].after_sharing]
            guards = {
                lock for use in reads for lock in use.locks if all(lock in u.locks for u in reads)
            }
        lock = guards.pop() if len(guards) == 1 else None
        return self.names_near(lock, fields) if lock else []

    @cached_property
    def waits(self) -> list[Wait]:
        """Those that are on a Condition, which replay knows as its lock."""
        calling = self.evidence.calling
        uses: dict[str, list[Use]] = {wait.position.function: [] for wait in calling.waits}
        locks: dict[str, set[str]] = defaultdict(set)
        for use in self.evidence.uses:
            if use.position.function in uses:
                uses[use.position.function].append(use)
                locks[use.position.function].update(use.locks)
        for edge in calling.edges:
            for function in uses.keys() & (edge.caller, edge.callee):
                locks[function].update(edge.locks)

        def is_on_lock(wait: Wait) -> bool:
            """Go by the field that it was seen to read, or else by the locks around it."""
            function = wait.position.function
            named = [use for use in uses[function] if _is_receiver(use.field, wait)]
            if reads := [use for use in named if use.position == wait.position] or named:
                return any(use.field in self.lock_fields for use in reads)
            around = locks[function] | self.takes[function]
            names = (name for lock in around for name in self.all_names(lock))
            return any(_is_receiver(name, wait) for name in names)

        return sorted(filter(is_on_lock, calling.waits))

    def fields_tested(self, wait: Wait) -> set[str]:
        first, last = wait.lines
        return {
            use.field
            for field in self.contended - self.lock_fields
            for use in self.uses.get(field, ())
            if use.position.file == wait.position.file and first <= use.position.line <= last
        }

    def constants(self) -> set[str]:
        """Fields that several threads use and none changes."""
        summaries = self.evidence.uses
        return {
            field
            for field, uses in self.uses.items()
            if field not in self.contended
            and "<locals>.<" not in field
            and any(summaries[use].after_sharing for use in uses)
            and not any(use.writes and summaries[use].after_sharing for use in uses)
        }
