"""Whether holding a lock where advice says to could hang, and what to say then."""

from collections import defaultdict

import networkx as nx

from atomicinfer.infer.model import short
from atomicinfer.infer.rules.sharing import Sharing


class Locking:
    def __init__(self, sharing: Sharing) -> None:
        self._evidence = evidence = sharing.evidence
        self._calls: nx.DiGraph[str] = nx.DiGraph()
        self._calls.add_edges_from((e.caller, e.callee) for e in evidence.calling.edges if e.caller)
        self._order: nx.DiGraph[str] = nx.DiGraph()
        self._order.add_edges_from((held, taken) for held, taken, _ in evidence.lock_order)
        self._takes: dict[str, set[str]] = defaultdict(set)
        for function, lock in evidence.calling.takes:
            self._takes[function].add(lock)

    def _callees(self, function: str) -> set[str]:
        return nx.descendants(self._calls, function) if function in self._calls else set()

    def are_nested(self, functions: set[str]) -> bool:
        """Whether one of them leads to another, so that a lock in each must be re-entrant."""
        edges = self._calls.has_edge
        return any(edges(each, each) or self._callees(each) & functions for each in functions)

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
        for other in sorted(inner & set(self._order)) if lock in self._order else ():
            if nx.has_path(self._order, other, lock):
                return (
                    f"Take {short(other)} and then {name} around both steps in {who}. Other code "
                    "takes them in that order, so the reverse could deadlock."
                )
        return ""
