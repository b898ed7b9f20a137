"""Writes a proof as a pytest file, which needs only the standard library and the package."""

import ast
import inspect
import re
import textwrap
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from atomicinfer.confirm.runs import Runner
from atomicinfer.infer.model import Finding
from atomicinfer.tracer.launching.launch import Program
from atomicinfer.tracer.trying import interleaving
from atomicinfer.tracer.trying.plan import CHECKED, AuditPlan, Failure, Script

_LIMIT = 90.0  # seconds for checking one file
_TEMPLATE = '''\
# Written by atomicinfer, for {name}. It fails until the race is mended.
#
{comment}

{imports}

# Call 0 or 1 runs up to this visit of a function's line, or else to its end. If that line is
# gone, the call just runs on.
TURNS = [
{turns}
]


def outcome(turns):
{set_up}    def first():
{first}

    def second():
{second}

    results, _ = interleave([first, second], turns)
    try:
        return repr({observed})
    except Exception as error:
        return type(error).__name__


def {test}():
    one_after_the_other = [in_new_process([(0,), (1,)]), in_new_process([(1,), (0,)])]
    assert in_new_process(TURNS) in one_after_the_other


# The rest is the same in every such test.


def in_new_process(turns):
    """There, nothing has been set up or cached yet."""
    command = [sys.executable, __file__, repr(turns), *sys.path]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=120, check=True)
    return done.stdout.splitlines()[-1]


{scheduler}

if __name__ == "__main__":
    print("\\n" + outcome(ast.literal_eval(sys.argv[1])))
'''
_FINDING_PACKAGE = """
if __name__ == "__main__":
    sys.path[:] = sys.argv[2:]
"""


def _scheduler() -> tuple[list[str], str]:
    """The imports and the functions of the module that found the proof."""
    source = inspect.getsource(interleaving)
    body = ast.parse(source).body
    imports = [ast.unparse(each) for each in body if isinstance(each, ast.Import | ast.ImportFrom)]
    start = next(each.lineno for each in body if isinstance(each, ast.FunctionDef))
    return imports, "\n".join(source.split("\n")[start - 1 :])


def _comment(*paragraphs: str) -> str:
    """Nothing in the user's text can end a comment's line, or set the file's encoding."""
    plain = ("".join(c if c.isprintable() else " " for c in each) for each in paragraphs)
    lines = (textwrap.fill(e, 99, initial_indent="# ", subsequent_indent="# ") for e in plain)
    return "\n#\n".join(lines)


def name_of(finding: Finding) -> str:
    return "test_" + re.sub(r"\W", "_", finding.id, flags=re.ASCII)


def _text(finding: Finding, failure: Failure, script: Script) -> str:
    imports, scheduler = _scheduler()
    standard = sorted({*imports, "import ast", "import subprocess"}, key=lambda e: (e[0] == "f", e))
    first, second = (textwrap.indent("\n".join(each), " " * 8) for each in script.bodies)
    schedule = f"{'; '.join(failure.quoting.turns)}. Then {failure.quoting.effect}."
    return _TEMPLATE.format(
        name=name_of(finding).removeprefix("test_").replace("_", "-"),
        comment=_comment(schedule, f"Fix: {finding.fix}"),
        imports="\n".join([*standard, _FINDING_PACKAGE, *(f"import {m}" for m in script.imports)]),
        turns="\n".join(f"    {each!r}," for each in script.turns),
        set_up="".join(f"    {each}\n" for each in script.set_up) + "\n" * bool(script.set_up),
        first=first,
        second=second,
        observed=script.observed,
        test=name_of(finding),
        scheduler=scheduler,
    )


def _fails(path: Path, failure: Failure, program: Program, folder: Path) -> bool:
    idle = replace(program, words=("-c", ""))
    plan = AuditPlan(limit=_LIMIT, check=str(path), path=failure.path)
    with closing(Runner(idle, [], folder, _LIMIT + 1, is_audit=True)) as runner:
        return any(runner.run(plan).notes(CHECKED))


def emit(
    finding: Finding, failure: Failure | None, program: Program, folder: Path
) -> tuple[str, str]:
    """The text of a test that was seen to fail, or else why there is none.

    Only the proofs of an audit have a `failure`.
    """
    if not failure:
        return "", f"it needs the program's own threads; use `confirm --finding {finding.id}`"
    for at, script in enumerate(failure.scripts):
        text, own = _text(finding, failure, script), folder / f"{name_of(finding)}-{at}"
        own.mkdir()
        (own / "test.py").write_text(text, encoding="utf-8")
        if _fails(own / "test.py", failure, program, own):
            return text, ""
    alone = "the two calls do not fail without what the tests had set up"
    return "", alone if failure.scripts else failure.unwritable
