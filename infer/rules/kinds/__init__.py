"""The kinds of finding: how each is found, its words and its advice.

Each race on memory has a module of its own. Kinds that are found in one way share theirs.
"""

from importlib import import_module
from pkgutil import iter_modules

from atomicinfer.infer.rules.hazards import Kind

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

KINDS = {kind.name: kind() for kind in sorted(Kind.__subclasses__(), key=lambda k: k.precedence)}
