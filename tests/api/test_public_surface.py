"""What users rely on. Lines may be added here, and none may change."""

import inspect

import click

import atomicinfer
from atomicinfer import runtime
from atomicinfer.cli.main import main

RECORDING = "-o --output --include --exclude --runs --seed --jitter --no-jitter --max-size"
RECORDING += " --timeout --load -m"
AUDITING = "--audit --shared --database --isolation"
REPORTING = "--html --json --sarif --markdown --save --rules --fail-on --open"
REPLAYING = "--ignore --allow-incomplete --jobs --scheduler"
COMMANDS = {
    "run": f"{RECORDING} {AUDITING} {REPORTING} {REPLAYING} --confirm --budget --emit-tests",
    "record": RECORDING,
    "analyze": f"{AUDITING} {REPORTING} {REPLAYING}",
    "confirm": "--finding --load --budget --emit-tests --html --sarif",
    "check": f"--against {REPLAYING}",
    "dump": "",
    "annotate": "--style --write --verify",
    "lint": "",
}
PACKAGE = {
    "Analysis": None,
    "Error": None,
    "analyze": "(*traces, rules='evidence', ignore=(), audit=(), shared=(), "
    "database=None, isolation=None)",
    "record": "(path, *, include=(), exclude=(), seed=0, jitter=True, max_size=None)",
}
RUNTIME = {
    "Workers": "(count=4)",
    "action": "(condition, /)",
    "alias": "(field, /, *sets, elements=False)",
    "always": "(condition, /)",
    "atomic_set": "(*fields, name=None, debug=False)",
    "circular": "(bottom)",
    "collection": "(children, contribution)",
    "event": "(method, /)",
    "guard": "(method, condition, /, *, timeout=None)",
    "guarded": "(condition, /, *, timeout=None)",
    "holding": "(*args)",
    "inherited": "(parent, equation)",
    "memoised": "(function, /)",
    "previous": "(condition, /)",
    "since": "(condition, start, /)",
    "sometime": "(condition, /)",
    "super_guard": None,
    "unit_for": "(parameter, /, *sets)",
    "unit_of_work": "(*sets)",
    "view": "(name, *, reads=(), writes=(), methods=(), preferred=(), incompatible=None)",
}


def bare_signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def surface(module, expected):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: expected.get(name) and bare_signature(each) for name, each in found.items()}


def test_the_python_names():
    assert surface(atomicinfer, PACKAGE) == PACKAGE
    assert surface(runtime, RUNTIME) == RUNTIME
    assert bare_signature(runtime.Workers.wait) == "(self, timeout=None)"


def test_the_commands_and_their_flags():
    def flags(command):
        options = [each for each in command.params if isinstance(each, click.Option)]
        return " ".join(flag for each in options for flag in each.opts + each.secondary_opts)

    assert {name: flags(command) for name, command in main.commands.items()} == COMMANDS


def test_every_command_has_an_example():
    assert all(f"atomicinfer {name} " in each.help for name, each in main.commands.items())


def test_the_runtime_needs_only_the_standard_library(project):
    code = """
        import sys
        before = set(sys.modules)
        import atomicinfer.runtime
        packages = {name.partition(".")[0] for name in set(sys.modules) - before}
        print(*packages - sys.stdlib_module_names)
    """
    assert project.python(project.write("app.py", code)).stdout == "atomicinfer\n"
