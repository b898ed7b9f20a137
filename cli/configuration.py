"""`[tool.atomicinfer]` in pyproject.toml: defaults for the options, and findings to ignore."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from atomicinfer import _limited
from atomicinfer.errors import Error

MAX_BYTES = 1 << 20
DATABASES = ("postgresql", "mysql", "sqlite")
ISOLATIONS = ("read-committed", "repeatable-read", "serializable")

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30}
_SMALLEST_SIZE = 1 << 12


def parse_size(text: str) -> int:
    """A number of bytes, such as 500M or 2GB; 0 if it is none, or too small for a trace."""
    plain = text.strip().upper().removesuffix("B").removesuffix("I")
    unit = plain[-1:] if plain[-1:] in _UNITS else ""
    try:
        size = int(float(plain.removesuffix(unit)) * _UNITS[unit])
    except (ValueError, OverflowError):
        return 0
    return size if _SMALLEST_SIZE <= size < 1 << 63 else 0


class _Rule(NamedTuple):
    expected: str
    accepts: Callable[[Any], object]


def _one_of(*choices: str) -> _Rule:
    return _Rule(" or ".join(f'"{each}"' for each in choices), lambda value: value in choices)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value) and "\0" not in value


_NAMES = _Rule("a list of strings", lambda value: type(value) is list and all(map(_is_text, value)))
_COUNT = _Rule("a whole number of at least 1", lambda value: type(value) is int and value >= 1)
_SWITCH = _Rule("true or false", lambda value: type(value) is bool)
_SECONDS = _Rule("a number of seconds", lambda value: type(value) in (int, float) and value > 0)
_PATH = _Rule("a path", _is_text)
KEYS = {
    "output": _PATH,
    "include": _NAMES,
    "exclude": _NAMES,
    "audit": _NAMES,
    "shared": _NAMES,
    "database": _one_of(*DATABASES),
    "isolation": _one_of(*ISOLATIONS),
    "runs": _COUNT,
    "seed": _Rule("a whole number", lambda value: type(value) is int),
    "jitter": _SWITCH,
    "max-size": _Rule('a size of at least "4K", such as "500M"', lambda v: parse_size(str(v))),
    "html": _PATH,
    "json": _PATH,
    "sarif": _PATH,
    "markdown": _PATH,
    "rules": _one_of("evidence", "paper"),
    "fail-on": _one_of("error", "warning", "confirmed"),
    "budget": _SECONDS,
    "timeout": _SECONDS,
    "allow-incomplete": _SWITCH,
    "ignore": _NAMES,
    "jobs": _COUNT,
    "scheduler": _Rule("an address", _is_text),
    "open": _SWITCH,
}


def _nearest(key: str, keys: Iterable[str]) -> str:
    from difflib import get_close_matches

    return get_close_matches(key.lower()[:80], keys, n=1, cutoff=0)[0]


def _table(path: Path) -> object:
    content = _limited.read(path, MAX_BYTES, if_larger="shorten it")
    if b"atomicinfer" not in content.replace(b"\0", b""):
        return {}
    import tomllib

    try:
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        tools = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig")).get("tool")
    except UnicodeError as error:
        raise Error(f"{path} is not UTF-8, as TOML must be ({error}); save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise Error(f"{path} is not valid TOML: {error}; correct it") from None
    return tools.get("atomicinfer", {}) if isinstance(tools, dict) else {}


def load(start: Path) -> dict[str, Any]:
    """The settings of the nearest pyproject.toml at or above `start`, by their option's name."""
    files = (folder / "pyproject.toml" for folder in (start, *start.parents))
    path = next(filter(Path.is_file, files), None)
    if path is None:
        return {}
    table = _table(path)
    if not isinstance(table, dict):
        raise Error(f"{path}: tool.atomicinfer must be a table, headed [tool.atomicinfer]")
    settings = {}
    for key, value in table.items():
        if key not in KEYS:
            nearest = _nearest(key, KEYS)
            raise Error(f"{path}: [tool.atomicinfer] has no key {key!r}; did you mean {nearest!r}?")
        if not KEYS[key].accepts(value):
            raise Error(f"{path}: {key} in [tool.atomicinfer] must be {KEYS[key].expected}")
        settings[key.replace("-", "_")] = path.parent / value if KEYS[key] is _PATH else value
    return settings
