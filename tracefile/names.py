"""How functions are named in an analysis. The recorded process imports this too."""

import re

# A comprehension is a function of its own in 3.11 alone.
_COMPREHENSION = re.compile(r"(\.<locals>)?\.?<(list|set|dict)comp>")


def plain_qualname(qualname: str) -> str:
    return _COMPREHENSION.sub("", qualname) or "<module>"
