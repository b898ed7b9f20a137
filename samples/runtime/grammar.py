"""Which nonterminals of a grammar can derive the empty string, and what can each begin with?

The rules refer to each other in cycles, so both answers are least fixed points. Several threads
ask at once, each starting at another rule, and the program has no lock.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Barrier

from atomicinfer.runtime import circular, memoised

RULES = {
    "block": ("statements",),
    "statements": ("statements statement", ""),
    "statement": ("label sum ;", "{ block }"),
    "label": ("name :", "block"),
    "sum": ("sum + term", "term"),
    "term": ("sign number", "( sum )"),
    "sign": ("-", ""),
}
NULLABLE = {"block", "statements", "label", "sign"}
THREADS = 4


@dataclass(frozen=True)
class Grammar:
    rules: dict[str, tuple[str, ...]]

    @memoised
    def symbol(self, name: str) -> "Symbol":
        """Racing threads may each make a symbol, but all get the same one."""
        return Symbol(self, name)


@dataclass(frozen=True)
class Symbol:
    grammar: Grammar
    name: str

    @memoised
    def productions(self) -> tuple[tuple["Symbol", ...], ...]:
        texts = self.grammar.rules.get(self.name, ())
        return tuple(tuple(map(self.grammar.symbol, text.split())) for text in texts)

    @circular(False)
    def nullable(self) -> bool:
        return any(all(each.nullable() for each in body) for body in self.productions())

    @circular(frozenset())
    def first(self) -> frozenset[str]:
        if not self.productions():
            return frozenset({self.name})
        found: set[str] = set()
        for body in self.productions():
            for each in body:
                found |= each.first()
                if not each.nullable():
                    break
        return frozenset(found)


def main() -> None:
    grammar = Grammar(RULES)
    start = Barrier(THREADS, timeout=30)

    def query(offset: int) -> tuple[set[str], frozenset[str]]:
        names = list(RULES)
        start.wait()
        symbols = map(grammar.symbol, names[offset:] + names[:offset])
        return {each.name for each in symbols if each.nullable()}, grammar.symbol("block").first()

    with ThreadPoolExecutor(THREADS) as pool:
        answers = list(pool.map(query, range(THREADS)))
    for nullable, first in answers:
        assert nullable == NULLABLE
        assert first == {"name", "number", "-", "(", "{"}
        assert first is answers[0][1]
    print(f"{THREADS} threads agree that {len(NULLABLE)} of {len(RULES)} nonterminals are nullable")


if __name__ == "__main__":
    main()
