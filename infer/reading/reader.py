"""Answers replay's questions about the source that its events ran in."""

import ast
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

from atomicinfer.infer.model import Position
from atomicinfer.infer.observations import Relation, Wait
from atomicinfer.infer.reading import decompiler, relations, syntax, waits
from atomicinfer.infer.reading.facts import facts_of
from atomicinfer.infer.reading.pieces import Found, Piece, Pieces
from atomicinfer.infer.scanning.catalog import Site
from atomicinfer.tracefile.notes import Code


class _Files:
    """Finds the syntax at a position: in the source or, failing that, in recorded outlines."""

    def __init__(self, pieces: Mapping[str, Pieces], codes: Mapping[str, Sequence[Code]]) -> None:
        self.pieces, self._codes = pieces, codes
        self._wholes: dict[tuple[str, str], Piece | None] = {}
        self.too_new: dict[str, bool] = {}

    def tree(self, path: str, function: str = "") -> ast.Module | None:
        """Of the whole file or, failing that, of its outlines, or those of one function."""
        codes = self._codes.get(path, ())
        codes = [each for each in codes if function.endswith(each.name)] if function else codes
        if path in self.pieces:
            if tree := self.pieces[path].tree:
                return tree
            self.too_new[path] = all(code.outline for code in codes)
        with suppress(*syntax.UNPARSABLE):
            return decompiler.module(codes)
        return None

    def piece(self, position: Position) -> Piece | None:
        path = position.file
        if path in self.pieces and (piece := self.pieces[path].at(position.line)):
            return piece
        # All that `exec` makes has one path, so its spans are its function's alone.
        key = path, position.function if path.startswith("<") else ""
        if key not in self._wholes:
            self._wholes[key] = Piece(tree) if (tree := self.tree(*key)) else None
        return self._wholes[key]

    def may_hold(self, position: Position, *words: str) -> bool:
        """Whether its function may have one of the words. If not, it need not be parsed."""
        pieces = self.pieces.get(position.file)
        return pieces is None or any(pieces.may_hold(position.line, word) for word in words)

    def find(self, site: Site) -> Found | None:
        piece = self.piece(site.position)
        with suppress(RecursionError):
            return piece.find(site.span) if piece else None
        return None

    def in_loop(self, site: Site) -> bool:
        may_loop = site.span[2] and self.may_hold(site.position, "for", "while")
        piece = self.piece(site.position) if may_loop else None
        nodes = piece.nodes(site.span) if piece else []
        return any(in_loop for _, _, in_loop in nodes[:1])


class Reading:
    def __init__(
        self,
        sources: Mapping[str, str],
        codes: Mapping[str, Sequence[Code]],
        cut: Callable[[str], Pieces],
    ) -> None:
        """Both are by file. The outlines in `codes` serve where there is no source.

        `cut` gives a text's pieces, which other traces may have parsed already.
        """
        self._files = files = _Files({path: cut(text) for path, text in sources.items()}, codes)
        self.tree = files.tree
        self.too_new = files.too_new
        """The files that this Python cannot parse, and whether outlines made up for that."""
        # None of these refers to `self`: a cycle would keep all the trees until a collection.
        self.find = find = cache(files.find)
        self.facts = cache(lambda site: facts_of(find(site)))
        self.in_loop = cache(files.in_loop)
        self._relations = cache(partial(relations.relate, find))

    def is_awaited(self, site: Site) -> bool:
        may_wait = self._files.may_hold(site.position, "wait", "sleep")
        return may_wait and self.facts(site).is_awaited

    def polls_under(self, site: Site, taken_at: Site) -> bool:
        """Whether a loop around `site` sleeps, and all the while keeps a lock from outside it."""
        found = self.find(site)
        for loop, called in found.flow.polls if found else ():
            lines = range(loop.lineno, (loop.end_lineno or 0) + 1)
            if site.position.line in lines:
                is_inside = taken_at.position.file == site.position.file
                is_inside &= taken_at.position.line in lines
                return not is_inside and {"wait", "release"}.isdisjoint(called)
        return False

    def share_block(self, first: Site, second: Site) -> tuple[bool, bool]:
        """Whether the second runs under all the conditions of the first, and if there are any."""
        earlier, later = self.find(first), self.find(second)
        if not earlier or not later or earlier.flow is not later.flow:
            return True, False
        return not earlier.term.control & ~later.term.control, bool(earlier.term.control)

    def waits(self, start: Position) -> list[Wait]:
        may_wait = start.file in self._files.pieces and self._files.may_hold(start, ".wait")
        if not may_wait or not (piece := self._files.piece(start)):
            return []
        for _, node in syntax.definitions(piece.tree):
            is_it = syntax.first_line(node) == start.line and start.function.endswith(node.name)
            if is_it and isinstance(node, syntax.Definition):
                with suppress(RecursionError):
                    return list(waits.conditions(node, start))
        return []

    def releases(self, site: Site) -> bool:
        """Whether the function that takes a lock there means to give it up, as far as is known."""
        piece = self._files.piece(site.position)
        bodies = [body for _, body, _ in piece.nodes(site.span)] if piece else []
        return any(name.startswith("release") for name in syntax.calls(bodies[:1]))

    def loop_covers(self, site: Site, pause: Site) -> bool:
        """Whether the loop that takes its items at `site` can be under way at `pause`."""
        found = self.find(site)
        loop = found and (found.term.loop or found.node)
        if not isinstance(loop, ast.For | syntax.Comprehension):
            return True
        yields = any(isinstance(each, ast.Yield | ast.GeneratorExp) for each in ast.walk(loop))
        is_inside = loop.lineno <= pause.position.line <= (loop.end_lineno or 0)
        return yields or (is_inside and pause.position.file == site.position.file)

    def relate(self, first: Sequence[Site], second: Sequence[Site], is_changed: bool) -> Relation:
        """How two accesses depend on each other.

        Each comes as the calls that lead to it from the function that both ran in, and itself.
        `is_changed` says that the thread wrote to the location of the first in between.
        """
        return self._relations(tuple(first), tuple(second), is_changed)
