"""What an audit's alarm says besides: which public calls race, and how they share the state."""

from atomicinfer.infer.model import CONSTRUCTORS, attribute_of, owner_of, short
from atomicinfer.infer.observations import Example
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.sharing import Sharing

_REASONS = {
    "global": "it is global",
    "default": "it is a default argument, which is made once",
    "lock": "{} owns a lock, so threads are meant to share it",
    "asked": "{} was named as shared",
    "service": "it outlives a request",
    "store": "all who run this code share the store",
}


def is_supposed(candidate: Candidate) -> bool:
    """Whether it can happen only if somebody shares an object that nothing says is shared."""
    return any(root.why == "supposed" for root in candidate.conflict.roots)


def public_name(name: str, sharing: Sharing) -> str:
    """The shortest that a class, a function or a method is imported by."""
    home, exports = owner_of(name), sharing.exports
    return exports.get(name) or (exports[home] + name[len(home) :] if home in exports else name)


def call_name(function: str, sharing: Sharing) -> str:
    """As a user writes the call. What a decorator or factory returns goes by its maker."""
    function = function.partition(".<locals>")[0]
    name = owner_of(function) if attribute_of(function) in CONSTRUCTORS else function
    return f"{public_name(name, sharing)}()"


def _entry(example: Example, sharing: Sharing) -> str:
    """The public function that a party is in, which a wrapper or a descriptor only leads to."""
    public, functions = sharing.evidence.auditing.public, [p.function for p in example.stack[::-1]]
    if example.entry in public and attribute_of(example.entry) != "__get__":
        return example.entry
    edges = sharing.evidence.calling.edges
    wrapped = sorted(e.callee for e in edges if e.caller == example.entry and e.callee in public)
    own = (each for each in functions if each in public and each != example.entry)
    return next(own, None) or next(iter(wrapped * ("<locals>" in example.entry)), example.entry)


def calls(candidate: Candidate, sharing: Sharing) -> list[str]:
    """The public calls that its two parties are in."""
    summary = sharing.evidence.conflicts[candidate.conflict]
    return sorted({call_name(_entry(e, sharing), sharing) for e in (summary.first, summary.second)})


def reason(candidate: Candidate, sharing: Sharing) -> str | None:
    root = next((each for each in candidate.conflict.roots if each.why in _REASONS), None)
    if root is None:
        return None
    path = sharing.evidence.conflicts[candidate.conflict].path
    if root.why == "global" and path:
        return f"the global {' -> '.join([path[0], *map(attribute_of, path[1:])])} leads to it"
    return _REASONS[root.why].format(short(root.name))


def race(candidate: Candidate, sharing: Sharing) -> str:
    """The sentence that says which calls race, and why. Nothing if real threads do."""
    why = reason(candidate, sharing)
    if not why or candidate.is_in_store:  # a store is there to be shared
        return ""
    names = calls(candidate, sharing)
    both = f"two calls of {names[0]}" if len(names) == 1 else " and ".join(names)
    both = "two requests" if candidate.conflict.is_in_requests else both
    return f" This can happen between {both}, because {why}."
