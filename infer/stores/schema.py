"""The unique constraints of each table, from the ORM's models and from the SQL that made it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from sqlglot import exp

from atomicinfer.infer.stores.accesses import Access
from atomicinfer.infer.stores.sql import name_of, parse
from atomicinfer.tracefile.notes import Model, Statement

_RENAMES = re.compile(r'(?i)ALTER TABLE ["`]?(\w+)["`]? RENAME TO')
_MARKS = (exp.PrimaryKeyColumnConstraint, exp.UniqueColumnConstraint)


def _names(nodes: Iterable[exp.Expression]) -> frozenset[str]:
    return frozenset(name_of(name) for each in nodes for name in each.find_all(exp.Identifier))


def _groups(tree: exp.Expression) -> Iterator[frozenset[str]]:
    for node in tree.walk():
        if isinstance(node, _MARKS) and (column := node.find_ancestor(exp.ColumnDef)):
            yield frozenset([name_of(column)])
        elif isinstance(node, exp.UniqueColumnConstraint) and node.this:
            yield _names(node.this.expressions)
        elif isinstance(node, exp.PrimaryKey):
            yield _names(node.expressions)
        elif isinstance(node, exp.IndexParameters):
            yield _names(node.args.get("columns") or ())


class Schema:
    def __init__(self, models: Iterable[Model]) -> None:
        self._unique: dict[str, set[frozenset[str]]] = {}
        self._changes: list[Statement] = []
        self._models: dict[str, set[frozenset[str]]] = defaultdict(set)
        self.values: dict[str, set[str]] = defaultdict(set)
        """The columns of each model's table, but for its primary key."""
        for model in models:
            table, groups = model.table.lower(), [{c.lower() for c in g} for g in model.unique]
            self._models[table].update(map(frozenset, filter(None, groups)))
            columns = {each.lower() for each in model.columns.values()}
            self.values[table] |= columns.difference(*groups[:1])

    def change(self, statement: Statement) -> None:
        """Migrations are many, so it is only read if its table comes to matter."""
        self._changes.append(statement)
        self._unique.clear()

    def _declared(self, table: str, end: int) -> set[frozenset[str]] | None:
        """By the first `end` changes; None if those did not make the table."""
        found: set[frozenset[str]] = set()
        for at in reversed(range(end)):
            text, database = self._changes[at].text, self._changes[at].database
            if table not in text.lower():
                continue
            if renamed := _RENAMES.match(text):
                if re.search(rf'(?i)TO ["`]?{re.escape(table)}["`]?$', text):
                    earlier = self._declared(renamed[1].lower(), at)
                    return None if earlier is None else earlier | found
            elif (tree := parse(re.sub(r"[$#]\d+", "1", text), database)) is not None:
                own = tree.find(exp.Table)
                if own and name_of(own) == table:
                    found |= set(filter(None, _groups(tree)))
                    if isinstance(tree, exp.Create) and tree.kind == "TABLE":
                        return found
        return found or None

    def is_one_row(self, access: Access) -> bool:
        """Whether its condition names one row by a key."""
        return any(group <= access.equal.keys() for group in self.unique(access.table))

    def unique(self, table: str) -> set[frozenset[str]]:
        """Empty if nothing is known of the table."""
        if table not in self._unique:
            declared = self._declared(table, len(self._changes)) if table else None
            # A table with no constraint at all still has its rows' identity.
            declared = set() if declared is None else declared | {frozenset(["rowid"])}
            self._unique[table] = declared | self._models.get(table, set())
        return self._unique[table]
