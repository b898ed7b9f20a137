"""A small library that looks as if threads could share it. Its table is loaded on first use."""

_METRES = "m 1, km 1000, mile 1609.344, foot 0.3048"
_factors: dict[str, float] = {}
_is_loaded = False


def _load() -> None:
    global _is_loaded
    if not _is_loaded:
        _is_loaded = True
        for entry in _METRES.split(", "):
            name, factor = entry.split()
            _factors[name] = float(factor)


def to_metres(amount: float, unit: str) -> float:
    _load()
    return amount * _factors[unit]
