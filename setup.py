"""The compiled parts; everything else is in pyproject.toml."""

import os
import runpy
from enum import IntEnum, IntFlag
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# The loops that see every event are plain Python; a .pxd file beside each gives its C types.
COMPILED = sorted(
    path.removesuffix(".pxd") + ".py"
    for folder in ("tracefile", "infer")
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


SHARED_WITH_C = ["tracefile/events.py", "tracer/protocol.py"]
probe = Extension(
    "atomicinfer.tracer._probe",
    sources=sorted(glob("tracer/probe/*.c")),
    depends=sorted(glob("tracer/probe/*.h")) + SHARED_WITH_C,
    define_macros=[macro for path in SHARED_WITH_C for macro in macros(path)],
    extra_compile_args=["-fvisibility=hidden", "-g0"],
)
loops = [
    Extension(
        "atomicinfer." + path.removesuffix(".py").replace("/", "."),
        [path],
        extra_compile_args=["-O2", "-g0"],
    )
    for path in COMPILED
]
compiled = cythonize(
    loops,
    build_dir="build/cython",
    compiler_directives={"language_level": 3, "annotation_typing": False},
    quiet=True,
)
setup(ext_modules=[probe, *compiled], options={"build_ext": {"parallel": str(os.cpu_count() or 1)}})
