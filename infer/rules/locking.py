"""Whether holding a lock where advice says to could hang, and what to say then."""

from atomicinfer.infer import graphs
from atomicinfer.infer.model import short
from atomicinfer.infer.rules.sharing import Sharing


class Locking:
    def __init__(self, sharing: Sharing) -> None:
        self._evidence = evidence = sharing.evidence
        self._calls = graphs.successors((e.caller, e.callee) for e in evidence.calling.edges)
        self._order = graphs.successors((held, taken) for held, taken, _ in evidence.lock_order)
        self._takes = sharing.takes

    def _callees(self, function: str) -> set[str]:
        return graphs.descendants(self._calls, function) - {function}

    def are_nested(self, functions: set[str]) -> bool:
        """Whether one of them leads to another, so that a lock in each must be re-entrant."""
        return any(e in self._calls[e] or self._callees(e) & functions for e in functions)

    def obstacle(self, function: str, lock: str, name: str) -> str:
        """Other advice, if `function` must not simply hold `lock`, which it knows as `name`."""
        who, callees = short(function), sorted(self._callees(function))
        if lock not in self._evidence.reentrant:
            if taker := next((each for each in callees if lock in self._takes[each]), None):
                return (
                    f"Move both steps into one section, in a method beside {short(taker)}. That "
                    f"takes {name} itself, so holding it in {who} would hang unless it became an "
                    "RLock."
                )
            edges = self._evidence.calling.edges
            under = sorted(e.caller for e in edges if e.callee == function and lock in e.locks)
            if under and under[0]:
                return (
                    f"Take {name} in the callers of {who} that lack it, as {short(under[0])} does. "
                    f"Taking it in {who} would hang there."
                )
        inner = {each for name in (function, *callees) for each in self._takes[name]} - {lock}
        for other in sorted(inner):
            if lock in graphs.descendants(self._order, other):
                return (
                    f"Take {short(other)} and then {name} around both steps in {who}. Other code "
                    "takes them in that order, so the reverse could deadlock."
                )
        return ""
