"""What the names in a module stand for, however they were imported."""

import ast

from atomicinfer import runtime
from atomicinfer.infer.reading.syntax import dotted

RUNTIME = runtime.__name__


def origin_of(node: ast.ImportFrom, module: str) -> str:
    """The absolute name of what `module` imports from."""
    package = module.split(".")[: -node.level] if node.level else []
    return ".".join(filter(None, [*package, node.module]))


class Imports:
    def __init__(self, tree: ast.Module, module: str) -> None:
        """A package's `module` ends in `.__init__`."""
        self.names: dict[str, str] = {}
        self.stars: list[str] = []
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                for each in node.names:
                    top = each.name.partition(".")[0]
                    self._bind(each.asname or top, each.name if each.asname else top)
            elif isinstance(node, ast.ImportFrom):
                origin = origin_of(node, module)
                for each in node.names:
                    if each.name == "*":
                        self.stars.append(origin)
                    else:
                        self._bind(each.asname or each.name, f"{origin}.{each.name}")
        for node in tree.body:
            match node:
                case ast.Assign([ast.Name(name)], value) if dotted(value):
                    self.names[name] = self.expand(dotted(value))
                case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                    self.names[name] = f"{module}.{name}"

    def _bind(self, name: str, origin: str) -> None:
        # Of `try: import ... except ImportError: import ...`, the runtime is the one that counts.
        if not self.names.get(name, "").startswith(RUNTIME):
            self.names[name] = origin

    def expand(self, name: str) -> str:
        first, dot, rest = name.partition(".")
        if first not in self.names and first in runtime.__all__ and RUNTIME in self.stars:
            return f"{RUNTIME}.{name}"
        return self.names.get(first, first) + dot + rest
