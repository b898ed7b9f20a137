"""Remembers the ways in which pairs have occurred, so that the source is asked once for each."""

from atomicinfer.infer.observations import Evidence, Example, Pair, PairSummary, Use, add
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, LockSet
from atomicinfer.tracefile.events import Op

NEAR = 3  # calls between a function and an access that counts as its own, for forming sets

_ITERATE: int = Op.ITERATE
_MASK = (1 << 61) - 1
_MIX = 0x1F3D5B79A4C6E8F1


class Meeting:
    """One occurrence of a pair, with all that its description depends on."""

    def __init__(self) -> None:
        self.first: Context
        self.second: Context
        self.locks: LockSet  # held from the one to the other
        self.common: Call | None = None  # the innermost call that ran both
        self.ways = 0  # a digest of the calls that lead from there to each
        self.is_near = False
        self.is_next_round = False  # both are in calls from one place
        self.same = self.is_on_receiver = self.is_spent = self.is_changed = False
        self.claims: LockSet | None = None  # if its task gave way in between
        self.is_handed_on = self.is_woken = False

    def trace(
        self, first: Context, earlier: Call | None, second: Context, later: Call | None
    ) -> None:
        """Go up from both to the call that ran them. Ways are told apart by their ends."""
        ways, first_site, second_site, rises, falls = 0, first.site, second.site, 0, 0
        first_callee = second_callee = None
        while earlier is not None and not earlier.is_running:
            first_callee, first_site, earlier = earlier.function, earlier.site, earlier.caller
            rises += 1
            ways = _mix(ways, first_site) if rises <= NEAR else ways
        ways = _mix(ways, first_site)
        while later is not None and later is not earlier:
            second_callee, second_site, later = later.function, later.site, later.caller
            falls += 1
            ways = _mix(ways, second_site) if falls <= NEAR else ways
        self.first, self.second, self.common = first, second, later
        self.is_near = rises <= NEAR and falls <= NEAR
        self.ways = _mix(ways, 2 * second_site + self.is_near)
        is_same_place = first_site == second_site and first_callee is second_callee
        self.is_next_round = rises > 0 and is_same_place

    def digest(self) -> int:
        """Tells it from other meetings with the same second context."""
        common, claims = self.common, self.claims
        bits = self.same + 2 * self.is_spent + 4 * self.is_changed
        bits += 8 * self.is_on_receiver + 16 * (common is not None and common.caller is None)
        digest = _mix(_mix(self.ways, self.first.number), self.locks.number << 5 | bits)
        if claims is not None:
            digest = _mix(digest, 4 * claims.number + 2 * self.is_handed_on + self.is_woken)
            if common is not None and self.second.op == _ITERATE:
                digest = _mix(digest, common.paused_at)
        return digest


class Occurrences:
    """Of a pair, in one way."""

    def __init__(self, pair: Pair | None, example: Example | None) -> None:
        self.pair = pair  # if it means anything
        self.example = example
        self.count = 0
        self.observed = False
        self.between: set[Context] = set()


class PairCache:
    """Each context has a table of its own, which stays in the processor's cache while one access
    is paired with all before it."""

    def __init__(self) -> None:
        self._meaningful: list[Occurrences] = []
        self._meaningless = Occurrences(None, None)

    def find(self, meeting: Meeting) -> Occurrences | None:
        """Of the meetings like this one, if there were any."""
        known = meeting.second.meetings
        return None if known is None else known.get(meeting.digest())

    def add(self, meeting: Meeting, pair: Pair | None, example: Example | None) -> Occurrences:
        found = self._meaningless
        if pair is not None:
            found = Occurrences(pair, example)
            self._meaningful.append(found)
        if meeting.second.meetings is None:
            meeting.second.meetings = Table()
        meeting.second.meetings.put(meeting.digest(), found)
        return found

    def summarise(self, evidence: Evidence) -> None:
        for found in self._meaningful:
            if found.pair is not None and found.example is not None:
                between = frozenset([_use_of(each) for each in found.between])
                summary = PairSummary(found.observed, found.count > 1, found.example, between)
                add(evidence.pairs, found.pair, summary)


def _mix(digest: int, number: int) -> int:
    return (digest * _MIX + number + 1) & _MASK


def _use_of(context: Context) -> Use:
    return context.use
