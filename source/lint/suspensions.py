"""Finds `holding` blocks that await: their locks belong to the thread, and so to all its tasks."""

import ast
from collections.abc import Iterator

from atomicinfer.source.program.entities import Module
from atomicinfer.source.program.names import Program

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def awaits_while_holding(program: Program, module: Module) -> Iterator[tuple[int, str]]:
    for function in ast.walk(module.tree):
        if isinstance(function, ast.AsyncFunctionDef):
            for line, suspension in _Blocks(program, module, function).suspensions():
                message = (
                    f"{function.name} {suspension} in a holding block, which does not keep out the"
                    " other tasks of its thread; end the block first"
                )
                yield line, message


class _Blocks:
    def __init__(self, program: Program, module: Module, function: ast.AsyncFunctionDef) -> None:
        self._program, self._module = program, module
        self._nodes = list(_run_now(function.body))
        self._names = {
            ast.unparse(target)
            for node in self._nodes
            if isinstance(node, ast.Assign | ast.AnnAssign) and self._is_call(node.value)
            for target in (node.targets if isinstance(node, ast.Assign) else [node.target])
        }

    def _is_call(self, node: ast.AST | None) -> bool:
        return (
            isinstance(node, ast.Call)
            and self._program.runtime_name(self._module, node.func) == "holding"
        )

    def _holds(self, manager: ast.expr) -> bool:
        if isinstance(manager, ast.Name | ast.Attribute):
            return ast.unparse(manager) in self._names
        return self._is_call(manager)

    def _entered_at(self, block: ast.With | ast.AsyncWith) -> tuple[int, int] | None:
        """From where the block holds something, by itself or as an `ExitStack`."""
        places = [item.context_expr for item in block.items if self._holds(item.context_expr)]
        stacks = {ast.unparse(item.optional_vars) for item in block.items if item.optional_vars}
        for node in _run_now(block.body):
            match node:
                case ast.Call(ast.Attribute(ast.Name(stack), "enter_context"), [manager]):
                    if stack in stacks and self._holds(manager):
                        places.append(manager)
        return min(((at.end_lineno or 0, at.end_col_offset or 0) for at in places), default=None)

    def suspensions(self) -> Iterator[tuple[int, str]]:
        for block in self._nodes:
            if isinstance(block, ast.With | ast.AsyncWith) and (start := self._entered_at(block)):
                for node in _run_now([*block.items, *block.body]):
                    if (
                        isinstance(node, ast.expr | ast.stmt)
                        and (node.lineno, node.col_offset) >= start
                        and (what := _suspension(node))
                    ):
                        yield node.lineno, what


def _suspension(node: ast.AST) -> str | None:
    match node:
        case ast.Await() | ast.AsyncFor() | ast.AsyncWith():
            return "awaits"
        case ast.ListComp() | ast.SetComp() | ast.DictComp():
            return "awaits" if any(each.is_async for each in node.generators) else None
        case ast.Yield():  # its consumer may await before it asks for more
            return "yields"
    return None


def _run_now(nodes: list[ast.stmt] | list[ast.AST]) -> Iterator[ast.AST]:
    """The nodes and their parts, except those that run when something else calls for them."""
    pending: list[ast.AST] = [*nodes]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, ast.GeneratorExp):
            pending.append(node.generators[0].iter)
        elif isinstance(node, _Function):
            pending.append(node.args)
        else:
            pending += ast.iter_child_nodes(node)
