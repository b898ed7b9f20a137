"""Tells what newer rules found in old code from what a change brought in."""

import ast
from collections.abc import Iterator
from functools import cache

from atomicinfer.infer.model import Analysis, Breach, Finding, Position
from atomicinfer.infer.reading.syntax import UNPARSABLE, parse

_Piece = tuple[int, int, str]
"""A function, or a statement outside any: its first and last line, and its syntax."""


def _pieces_in(body: list[ast.stmt]) -> Iterator[_Piece]:
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield from _pieces_in(node.body)
        else:
            first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
            yield first, node.end_lineno or first, ast.dump(node)


@cache
def _pieces(text: str) -> tuple[_Piece, ...]:
    try:
        return tuple(_pieces_in(parse(text).body))
    except UNPARSABLE:  # of another Python: it counts as a whole
        return ((1, len(text), text),)


class Baseline:
    """A file that the accepted analysis does not hold counts as changed."""

    def __init__(self, accepted: Analysis, analysis: Analysis) -> None:
        self._is_older = accepted.edition < analysis.edition
        self._accepted = accepted
        self._then = {each.path: each.text for each in accepted.sources}
        self._now = {each.path: each.text for each in analysis.sources}

    def _is_unchanged(self, position: Position) -> bool:
        then, now = self._then.get(position.file), self._now.get(position.file)
        if then is None or now is None:
            return False
        known = {syntax for *_, syntax in _pieces(then)}
        return all(
            syntax in known
            for first, last, syntax in _pieces(now)
            if first <= position.line <= last
        )

    def _was_safer(self, field: str, function: str, locks: tuple[str, ...]) -> bool:
        """Its caller held a lock then that it lacks now, or no thread competed with it."""
        seen = [
            each
            for each in self._accepted.accesses
            if each.field == field and each.position.function == function
        ]
        return bool(seen) and all(len(a.locks) > len(locks) or not a.contended for a in seen)

    def had_finding(self, finding: Finding) -> bool:
        if not self._accepted.edition and (finding.store or finding.is_in_requests):
            return True  # that release saw neither, and so kept no source to compare with
        callers = [each for party in finding.threads for each in party.stack]
        return (
            self._is_older
            and all(
                self._is_unchanged(step.position) for step in finding.steps if step.position.line
            )
            and all(self._is_unchanged(each) for each in callers if each.file in self._then)
            and not any(
                self._was_safer(step.field, step.position.function, step.locks)
                for step in finding.steps
            )
        )

    def had_breach(self, breach: Breach) -> bool:
        """The function ran then, but this access of it went unseen."""
        function = breach.position.function
        seen = {a.field for a in self._accepted.accesses if a.position.function == function}
        is_unseen = bool(seen) and breach.field not in seen
        return self._is_older and is_unseen and self._is_unchanged(breach.position)
