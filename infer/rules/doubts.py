"""Why a hazard may be the test's doing, or be ruled out by what the trace cannot show.

A hazard with a doubt is a warning at most, is listed last, and says why.
"""

import re
from itertools import pairwise
from typing import NamedTuple

from atomicinfer.infer.model import Party, Position, attribute_of, short
from atomicinfer.infer.observations import Use
from atomicinfer.infer.rules import audit
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.sharing import Sharing

_TEST_FILE = re.compile(r"(.*/)?(test_[^/]*|[^/]*_tests?|tests?|conftest)\.py|(?!/)(.*/)?tests?/.*")


class Doubt(NamedTuple):
    reason: str
    fix: str = ""
    """In place of the kind's own, if that would be wrong."""
    position: Position | None = None
    set_up_by: str = ""
    """The function to call before threads start, if that is the doubt."""


BY_TESTS = Doubt("Test code does this, so it may be the test's own affair.")


def is_test(position: Position) -> bool:
    return bool(_TEST_FILE.fullmatch(position.file))


def _private_call(party: Party, guard: str | None) -> Doubt | None:
    if not guard or guard in party.locks:
        return None
    for inner, outer in pairwise(party.stack):
        name = attribute_of(inner.function)
        is_script = attribute_of(outer.function) == "<module>"
        is_outside = is_script or (is_test(outer) and not is_test(inner))
        if is_outside and name.startswith("_") and name[-2:] != "__":
            callee = short(inner.function)
            reason = f"{short(outer.function)} calls the private {callee} without {short(guard)}."
            return Doubt(reason, f"Hold {short(guard)} around that call of {callee}.", outer)
    return None


def _unseen_lock(use: Use) -> Doubt | None:
    name = use.facts.seeming_lock
    if not name or use.locks:
        return None
    reason = f"That is inside `with {name}`, which took no lock: it may be a mock."
    return Doubt(reason, f"Give {name} a real lock, unless it excludes threads in some unseen way.")


def _by_turns(sharing: Sharing, unlocked: Use, locked: Use) -> Doubt | None:
    """The unlocked party runs only when a field, which the other changes afterwards, says so."""
    if unlocked.locks or not locked.locks:
        return None
    released = {each.second.field for each in sharing.after[locked] if each.second.writes}
    for pair in sharing.before[unlocked]:
        field = pair.first.field
        if pair.relation.governs and field != unlocked.field and field in released:
            return Doubt(f"It is safe only if {short(field)} lets one thread at a time come here.")
    return None


def _set_up(candidate: Candidate, sharing: Sharing) -> Doubt | None:
    """In an audit: a party builds or registers, as a program does before it starts threads."""
    rival, own = candidate.rival, candidate.second
    function = rival.conflict.building
    for use, party in ((rival.use, rival.party), (own, rival.own_party)):
        is_registered = use.writes and use.facts.stores_argument and len(party.stack) == 1
        # A cache returns what it finds, and scratch space is read back.
        checks = sharing.earlier(use)
        found = (each for check in checks for each in (check.first, *sharing.later(check.first)))
        is_used = sharing.later(use) or any(each.facts.is_returned for each in found)
        if is_registered and not (is_used or sharing.is_update(use)):
            function = function or use.position.function
    roots = () if rival.conflict.is_in_requests else rival.conflict.roots
    if not function or not roots or not (rival.conflict.building or roots[0].why == "global"):
        return None
    name = audit.call_name(function, sharing)
    fix = f"Call {name} only before threads start, and say so in its docs."
    return Doubt(f"That is no matter if {name} is only set-up.", fix, set_up_by=function)


def find(candidate: Candidate, sharing: Sharing) -> Doubt | None:
    rival = candidate.rival
    guard = sharing.guards.get(rival.use.field)
    uses = [candidate.first, candidate.second, rival.use]
    if rival.use.stored.client:
        return BY_TESTS if any(is_test(each.position) for each in uses) else None
    doubts = [
        _set_up(candidate, sharing),
        *(_private_call(party, guard) for party in (rival.own_party, rival.party)),
        *map(_unseen_lock, uses),
    ]
    if any(is_test(each.position) for each in (*uses, candidate.pair or rival.use)):
        doubts.append(BY_TESTS)
    doubts += _by_turns(sharing, uses[0], rival.use), _by_turns(sharing, rival.use, uses[1])
    return next(filter(None, doubts), None)
