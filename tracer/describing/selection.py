"""Decides which code is traced."""

import os
import re
from fnmatch import translate

from atomicinfer.tracer._probe import read_file, real_path
from atomicinfer.tracer.settings import Settings

_STANDARD_LIBRARY = real_path(os.path.dirname(os.__file__)) + "/"


def _matcher(names: list[str]) -> re.Pattern[str]:
    """Matches the modules that `names` stand for: each one, and whatever is inside it."""
    patterns = [translate(each) for name in names for each in (name, f"{name}.*")]
    return re.compile("|".join(patterns) or "(?!)")


def _is_installed(path: str) -> bool:
    folder, _, _ = path.rpartition("/")
    return (
        "/site-packages/" in path
        or "/dist-packages/" in path
        or path.startswith(_STANDARD_LIBRARY)
        or (folder.endswith("/bin") and read_file(f"{folder}/../pyvenv.cfg") is not None)
    )


class Selection:
    def __init__(self, settings: Settings) -> None:
        self._include = _matcher(settings.include)
        self._exclude = _matcher(settings.exclude)
        self._roots = tuple(real_path(root).rstrip("/") + "/" for root in settings.roots)
        self._directory = settings.directory
        self._decided: dict[str, bool] = {}
        self._real: dict[str, str] = {}

    def absolute(self, path: str) -> str:
        if not path or path.startswith("<") or "\0" in path:
            return path
        if path not in self._real:
            self._real[path] = real_path(path if path[0] == "/" else f"{self._directory}/{path}")
        return self._real[path]

    def traces(self, module: str, path: str) -> bool:
        key = f"{module}\0{path}"  # a tuple would show in the program's gc.get_objects()
        if key not in self._decided:
            self._decided[key] = self._decide(module, self.absolute(path))
        return self._decided[key]

    def _decide(self, module: str, path: str) -> bool:
        if module.partition(".")[0] == "atomicinfer" or self._exclude.match(module):
            return False
        if self._include.match(module):
            return True
        return path.startswith(self._roots) and not _is_installed(path)
