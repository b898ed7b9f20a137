"""Checks what the user chose for an audit, and said of the database."""

from collections.abc import Iterable
from typing import get_args

from atomicinfer.errors import Error
from atomicinfer.infer.model import Database, Deployment, Isolation, Scope


def scope_of(packages: Iterable[str], shared: Iterable[str]) -> Scope | None:
    scope = Scope(tuple(sorted(set(packages))), tuple(sorted(set(shared))))
    for name in (*scope.packages, *scope.shared):
        if not all(part.isidentifier() for part in name.split(".")):
            raise Error(f"{name!r} is no import name; an audit takes names such as package.Parser")
    if scope.shared and not scope.packages:
        raise Error("classes to share are for an audit; name the package to audit too")
    return scope if scope.packages else None


def deployment_of(database: Database | None, isolation: Isolation | None) -> Deployment:
    for given, known in ((database, get_args(Database)), (isolation, get_args(Isolation))):
        if given not in (None, *known):
            raise Error(f"{given!r} is not known; choose one of {', '.join(known)}")
    return Deployment(database, isolation)
