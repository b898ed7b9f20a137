"""The packages and their compiled parts; everything else is in pyproject.toml."""

import os
import runpy
import shutil
from enum import IntEnum, IntFlag
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

STAGE = Path("build/cython/atomicinfer")
# The loops that see every event or instruction are plain Python, with C types in a .pxd file.
# No function there is `void`: after each call of one, Cython would ask the thread for an error.
COMPILED = sorted(
    path.removesuffix(".pxd") + ".py"
    for folder in ("tracefile", "tracer", "infer")
    for path in glob(f"{folder}/**/*.pxd", recursive=True)
)


def macros(path: str) -> list[tuple[str, str | None]]:
    """The enumerations of a module as C macros, such as OP_GET, so that they are written once."""
    return [
        (f"{name.upper()}_{member}", f"({int(value)})")
        for name, kind in runpy.run_path(path).items()
        if isinstance(kind, type) and issubclass(kind, IntEnum | IntFlag)
        for member, value in kind.__members__.items()
    ]


def staged(path: str) -> str:
    """Cython finds one .pxd from another by package, so it needs the tree as it is installed."""
    for folder in Path(path).parents:
        (STAGE / folder).mkdir(parents=True, exist_ok=True)
        (STAGE / folder / "__init__.py").touch()
    for file in (path, path.removesuffix(".py") + ".pxd"):
        shutil.copy2(file, STAGE / file)
    return str(STAGE / path)


SHARED_WITH_C = ["tracefile/events.py", "tracer/protocol.py"]
probe = Extension(
    "atomicinfer.tracer._probe",
    sources=sorted(glob("tracer/probe/*.c")),
    depends=sorted(glob("tracer/probe/*.h")) + SHARED_WITH_C,
    define_macros=[macro for path in SHARED_WITH_C for macro in macros(path)],
    extra_compile_args=["-O3", "-DNDEBUG", "-fvisibility=hidden", "-g0"],
)
# What all the loops need of Cython is compiled once, into this module.
SUPPORT = "tracefile/_cython"
# Each level compiles a third more slowly than the last, so a module gets what its loops repay.
LEVELS = {
    "-O2": "codec dispatch table audit/calls",
    "-O1": "census machine accesses conflicts contexts heap knowledge occurrences pairs reach "
    "threads bytecode sites",
}


def loop(name: str, source: str) -> Extension:
    """CFLAGS may choose the level of optimisation."""
    own = [level for level, names in LEVELS.items() if name.endswith(tuple(names.split()))]
    level = [] if "-O" in os.environ.get("CFLAGS", "") else own or ["-Og"]
    module = "atomicinfer." + name.replace("/", ".")
    return Extension(module, [source], extra_compile_args=[*level, "-DNDEBUG", "-g0", "-w"])


loops = [loop(path.removesuffix(".py"), staged(path)) for path in COMPILED]
support = loop(SUPPORT, f"{STAGE / SUPPORT}.c")
compiled = cythonize(
    [*loops, support],
    include_path=[str(STAGE.parent)],
    shared_utility_qualified_name=support.name,
    compiler_directives={
        "language_level": 3,
        "annotation_typing": False,
        "infer_types": True,
        "auto_pickle": False,
        "binding": False,
        "emit_code_comments": False,
        "freethreading_compatible": True,  # a replay's objects belong to one thread
    },
    quiet=True,
)
FOLDERS = ("cli", "confirm", "infer", "reports", "runtime", "source", "tracefile", "tracer")
packages = {".".join(file.parent.parts) for top in FOLDERS for file in Path(top).rglob("*.py")}
setup(
    packages=["atomicinfer", *sorted(f"atomicinfer.{name}" for name in packages)],
    ext_modules=[probe, *compiled],
    options={"build_ext": {"parallel": str(os.cpu_count() or 1)}},
)
