"""What the ORMs know of their tables: the classes, and the constraints.

The database may have been made before the recording began, so its schema may never go by.
"""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple


class Model(NamedTuple):
    """See Model, in tracefile/notes.py."""

    table: str
    columns: dict[str, str]
    unique: list[list[str]]


def classes(client: str) -> Iterator[tuple[type, str, Any]]:
    """Each with its table, and what `describe` needs."""
    if client == "django":
        for models in list(sys.modules["django.apps"].apps.all_models.values()):
            own = (each for each in list(models.values()) if not each._meta.proxy)
            yield from ((each, each._meta.db_table, each._meta) for each in own)
    elif mapping := sys.modules.get("sqlalchemy.orm.mapper"):
        for mapper in (m for each in list(mapping._mapper_registries) for m in each.mappers):
            if table := getattr(mapper.local_table, "name", None):
                yield mapper.class_, str(table), mapper


def _of_django(meta: Any) -> Model:
    """A column that every save sets afresh is left out."""
    fields = [each for each in meta.local_concrete_fields if not getattr(each, "auto_now", False)]
    columns = {name: each.column for each in fields for name in (each.name, each.attname)}
    groups = [[each.name for each in getattr(meta, "pk_fields", [meta.pk])]]
    groups += [*([each.name] for each in fields if each.unique), *meta.unique_together]
    for each in meta.constraints:
        if any(base.__name__ == "UniqueConstraint" for base in type(each).__mro__):
            parts = (part for e in getattr(each, "expressions", ()) for part in _flattened(e))
            groups.append(
                each.fields or [part.name for part in parts if type(part).__name__ == "F"]
            )
    return Model(meta.db_table, columns, [[columns.get(n, n) for n in names] for names in groups])


def _flattened(expression: Any) -> Any:
    return expression.flatten() if hasattr(expression, "flatten") else [expression]


def _of_sqlalchemy(mapper: Any) -> Model:
    table = mapper.local_table
    own = ((name, c) for name, c in mapper.columns.items() if getattr(c, "table", None) is table)
    groups = [table.primary_key]
    constraints = getattr(table, "constraints", ())
    groups += [each.columns for each in constraints if type(each).__name__ == "UniqueConstraint"]
    groups += [each.columns for each in getattr(table, "indexes", ()) if each.unique]
    columns = {str(name): str(column.name) for name, column in own}
    return Model(str(table.name), columns, [[str(c.name) for c in each] for each in groups])


def describe(client: str, known: Any) -> Model:
    return _of_django(known) if client == "django" else _of_sqlalchemy(known)
