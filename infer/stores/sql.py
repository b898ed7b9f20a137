"""Reads the rows and columns that SQL uses off its syntax tree."""

import logging
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import Literal

import sqlglot
from sqlglot import exp

from atomicinfer.infer.stores.accesses import EVERY, Access, Meaning, Unreadable
from atomicinfer.tracefile.events import Op

_DIALECTS = {"postgresql": "postgres", "mariadb": "mysql", "mssql": "tsql"}
_DIALECTS |= {name: name for name in ("sqlite", "mysql", "oracle")}
_OPERAND = re.compile(r"([$#])(\d+)")
_LEVEL = re.compile(r"ISOLATION LEVEL (SERIALIZABLE|\w+ \w+)")
_CONTROL = {"BEGIN": "begin", "START": "begin", "SET": "isolate", "SAVEPOINT": "savepoint"}
_CONTROL |= {"RELEASE": "release", "COMMIT": "commit", "END": "commit", "ROLLBACK": "commit"}
_ADVISORY = re.compile(
    r"(?i)\b(?:pg_(?:try_)?advisory_(xact_lock|lock|unlock)|(get|release)_lock)\("
)
_ADVISORY_VERBS = {"xact_lock": "lock", "lock": "hold", "get": "hold"}
_LOCKS_TABLE = re.compile(r'(?i)LOCK (?:TABLES? )?(?:ONLY )?(?:\S+\.)?["`]?([^\s"`,]+)')
# Older sqlglot reads neither. The second lets updates through, and so counts for nothing.
_KEY_LOCK = re.compile(r"(?i) FOR (?:(NO KEY UPDATE)|KEY SHARE[^)]*)")
_LETS_WRITES_THROUGH = re.compile(r"(?i) IN (ACCESS SHARE|ROW SHARE|ROW EXCLUSIVE) MODE")
_SHOWN = 80

logging.getLogger("sqlglot").addHandler(logging.NullHandler())  # it warns of what we report


def parse(text: str, database: str) -> exp.Expression | None:
    """Operands become strings, which fit wherever a value can stand."""
    text = re.sub(r"(?i)^REPLACE\b", "INSERT OR REPLACE", _OPERAND.sub(r"'\1\2'", text))
    text = _KEY_LOCK.sub(lambda lock: " FOR UPDATE" * bool(lock[1]), text)
    try:
        tree = sqlglot.parse_one(text, read=_DIALECTS.get(database))
    except (sqlglot.errors.SqlglotError, RecursionError):
        return None
    return tree if isinstance(tree, exp.Expression) and not isinstance(tree, exp.Command) else None


def name_of(node: exp.Expression) -> str:
    return node.name.lower().replace(".", "_")


def _operand(node: exp.Expression | None) -> int | None:
    while isinstance(node, exp.Cast | exp.Paren):
        node = node.this
    found = _OPERAND.fullmatch(node.name) if isinstance(node, exp.Literal) else None
    return int(found[2]) if found else None


def _is_constant(node: exp.Expression) -> bool:
    is_literal = isinstance(node, exp.Literal) and node.name.startswith("#")
    return is_literal or isinstance(node, exp.Null | exp.Boolean)


def _assigned(assignment: exp.Expression) -> Iterator[tuple[str, exp.Expression]]:
    """Each column with its new value, also in `(a, b) = (1, 2)` and `a[1] = 2`."""
    target, value = assignment.this, assignment.expression
    if not isinstance(assignment, exp.EQ):
        return
    if isinstance(target, exp.Bracket):  # the store keeps the rest, so it is a relative change
        yield name_of(target.find(exp.Column) or target), assignment
    elif isinstance(target, exp.Tuple):
        values = value.expressions if isinstance(value, exp.Tuple) else repeat(value)
        yield from zip(map(name_of, target.expressions), values, strict=False)
    else:
        yield name_of(target), value


class _Scope:
    """One table of a query or a change. A column with no qualifier may be any table's."""

    def __init__(self, table: exp.Table, owner: exp.Expression) -> None:
        self.table, self._alias = name_of(table), table.alias_or_name.lower()
        where = owner.args.get("where")
        self._where: exp.Expression | None = where.this if where else None

    def has(self, node: exp.Expression) -> bool:
        return isinstance(node, exp.Column) and node.table.lower() in ("", self._alias)

    def columns(self, node: exp.Expression | None) -> frozenset[str]:
        found = node.find_all(exp.Column) if node else ()
        return frozenset(name_of(each) for each in found if self.has(each))

    def _equalities(self, node: exp.Expression | None) -> Iterator[tuple[str, int]]:
        if isinstance(node, exp.And | exp.Paren):
            yield from self._equalities(node.this)
            yield from self._equalities(node.args.get("expression"))
        elif isinstance(node, exp.EQ) or (isinstance(node, exp.In) and len(node.expressions) == 1):
            sides = node.this, node.args.get("expression") or node.expressions[0]
            for column, value in (sides, sides[::-1]):
                if self.has(column) and (operand := _operand(value)) is not None:
                    yield name_of(column), operand

    def access(self, op: Op) -> Access:
        where = self._where
        negations = where.find_all(exp.NEQ, exp.Not) if where else ()
        excludes = frozenset().union(*map(self.columns, negations))
        equal = dict(self._equalities(where))
        return Access(self.table, op, equal, self.columns(where), excludes=excludes)

    def setting(self, assignments: list[exp.Expression], base: Access) -> Access:
        values = dict(part for each in assignments for part in _assigned(each))
        return base._replace(
            op=Op.PUT,
            columns=tuple(values),
            relative=frozenset(name for name, v in values.items() if name in self.columns(v)),
            constant=frozenset(name for name, value in values.items() if _is_constant(value)),
        )


def _locking(selects: list[exp.Select]) -> Literal["", "share", "update"]:
    updates = [lock.args.get("update") for e in selects for lock in e.args.get("locks") or ()]
    return "update" if any(updates) else "share" if updates else ""


def _reads(select: exp.Select, named: set[str]) -> Iterator[Access]:
    """`named` are the queries of a WITH clause, which are no tables."""
    outer = list(select.walk(prune=lambda n: n is not select and isinstance(n, exp.Select)))
    selects = [each for each in (select, select.parent_select) if each]
    sums = [f for s in selects for each in s.expressions for f in each.find_all(exp.AggFunc)]
    for table in outer:
        if isinstance(table, exp.Table) and table.name and name_of(table) not in named:
            scope, given = _Scope(table, select), [each.unalias() for each in select.expressions]
            columns = tuple(
                EVERY if isinstance(each, exp.Star) else min(scope.columns(each), default="")
                for each in given
            )
            access = scope.access(Op.SIZE if sums else Op.GET if any(columns) else Op.FIND)
            # The first row in some order is a maximum too.
            order = select.args.get("order") if select.args.get("limit") else None
            extremes = [order, *(each for each in sums if isinstance(each, exp.Max | exp.Min))]
            yield access._replace(
                columns=columns,
                extremes=frozenset().union(*map(scope.columns, extremes)),
                joins=frozenset().union(
                    *(scope.columns(j.args.get("on")) for j in select.args.get("joins") or ())
                ),
                locks=_locking(selects),
            )


def _insertion(insert: exp.Insert) -> Iterator[Access]:
    target, rows = insert.this, insert.expression
    scope = _Scope(target.this if isinstance(target, exp.Schema) else target, insert)
    names = [name_of(each) for each in target.expressions]
    is_single = isinstance(rows, exp.Values) and len(rows.expressions) == 1
    operands = map(_operand, rows.expressions[0].expressions if is_single else ())
    equal = {name: at for name, at in zip(names, operands, strict=False) if at is not None}
    conflict, alternative = insert.args.get("conflict"), str(insert.args.get("alternative")).upper()
    is_tolerant = conflict or insert.args.get("ignore") or alternative in ("IGNORE", "REPLACE")
    yield Access(scope.table, Op.ENSURE if is_tolerant else Op.INSERT, equal, columns=tuple(names))
    if conflict and conflict.expressions:
        keys = {
            name_of(each.find(exp.Identifier) or each)
            for each in conflict.args.get("conflict_keys") or ()
        }
        found = Access(scope.table, Op.PUT, {name: equal[name] for name in keys & equal.keys()})
        yield scope.setting(conflict.expressions, found)
    elif alternative == "REPLACE":
        first = {name: equal[name] for name in names[:1] if name in equal}
        yield Access(scope.table, Op.PUT, first, columns=tuple(names[1:]))


def _accesses(tree: exp.Expression) -> Iterator[Access]:
    """What a change reads in a subquery, it reads in the same step."""
    changes = list(tree.find_all(exp.Insert, exp.Update, exp.Delete))
    for each in changes:
        if isinstance(each, exp.Insert):
            yield from _insertion(each)
        elif isinstance(each.this, exp.Table):
            scope = _Scope(each.this, each)
            found = scope.access(Op.DISCARD)
            yield scope.setting(each.expressions, found) if isinstance(each, exp.Update) else found
    named = {each.alias.lower() for each in tree.find_all(exp.CTE)}
    for select in () if changes else tree.find_all(exp.Select):
        yield from _reads(select, named)


@lru_cache(1 << 14)
def read(text: str, database: str) -> Meaning:
    word, _, rest = text.partition(" ")
    if word in _CONTROL:
        level = _LEVEL.search(text)
        return Meaning(verb=_CONTROL[word], about=level[1] if level else "")
    if word == "STAGE":
        return Meaning(verb="stage", about=rest.lower().replace(".", "_"))
    if table := _LOCKS_TABLE.match(text):
        return Meaning(
            verb="lock" * (not _LETS_WRITES_THROUGH.search(text)), about=table[1].lower()
        )
    if advisory := _ADVISORY.search(text):
        return Meaning(verb=_ADVISORY_VERBS.get((advisory[1] or advisory[2]).lower(), "unlock"))
    tree = parse(text, database)
    if tree is None or isinstance(tree, exp.Merge):
        raise Unreadable(f"the statement {text[:_SHOWN]}{'...' * (len(text) > _SHOWN)}")
    return Meaning(tuple(_accesses(tree)))
