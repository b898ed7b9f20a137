"""How functions are named in an analysis. The recorded process imports this too."""

import re
from collections.abc import Iterable

# A comprehension is a function of its own in 3.11 alone.
_COMPREHENSION = re.compile(r"(\.<locals>)?\.?<(list|set|dict)comp>")


def plain_qualname(qualname: str) -> str:
    return _COMPREHENSION.sub("", qualname) or "<module>"


def is_tests(module: str) -> bool:
    return any(
        part in ("test", "tests", "conftest")
        or part.startswith("test_")
        or part.endswith(("_test", "_tests"))
        for part in module.split(".")
    )


def is_audited(module: str, packages: Iterable[str]) -> bool:
    """Tests and their helpers are no part of a package, even if they lie inside it."""
    rests = (module[len(p) :] for p in packages if f"{module}.".startswith(f"{p}."))
    return not all(is_tests(rest) or "testing" in rest.split(".") for rest in rests)
