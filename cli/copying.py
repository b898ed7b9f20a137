"""A copy of the working directory for `--verify`, with all that leads into it turned that way."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path

from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis
from atomicinfer.source.annotate.project import Change

_CACHES = "__pycache__", ".*_cache", ".tox", ".nox", "htmlcov", "node_modules"
_NEEDLESS = shutil.ignore_patterns(".git", ".hg", "*.trace", *_CACHES)
# Where a path begins and ends in a list, in JSON, or in a URL such as sqlite:////srv/shop/db.
_START = r"(?:(?<![\w./-])|(?<=://)|(?<=:///))"
_REST = r"""(?![^/:\s,;"'])([^:\s,;"']*)"""


class Copy:
    """Each run starts from a fresh one, since the program may change its files."""

    def __init__(self, folder: Path, analysis: Analysis) -> None:
        self._here, self._folder = Path.cwd().resolve(), folder
        self._root = folder / "copy" / self._here.name
        self._names = {e.name for e in analysis.functions} | {e.name for e in analysis.owners}
        self._search: list[str] = []
        """The folders from which the changed files are imported."""
        self._environments: list[Path] = []
        spellings = {str(self._here), os.environ.get("PWD", "")}
        alike = (e for e in spellings if e and os.path.realpath(e) == str(self._here))
        self._inside = re.compile(f"{_START}(?:{'|'.join(map(re.escape, alike))}){_REST}")

    def _is_in_environment(self, relative: str) -> bool:
        """One that holds the working directory does not count: its files are the user's."""
        path = Path(relative.lstrip("/"))
        folders = (self._here / each for each in (path, *path.parents) if each.parts)
        return any(os.path.exists(each / "pyvenv.cfg") for each in folders)

    def moved(self, text: str) -> str:
        """With its paths into the working directory turned to the copy. Environments are shared."""
        # A link outside may lead inside. But /dev/stdout is another file for each process.
        is_path = os.path.isabs(text) and not text.startswith(("/dev/", "/proc/"))
        if is_path and not self._inside.match(text):
            real = os.path.realpath(text)
            text = real if self._inside.match(real) else text
        return self._inside.sub(
            lambda path: path[0] if self._is_in_environment(path[1]) else f"{self._root}{path[1]}",
            text,
        )

    def word(self, word: str) -> str:
        """An argument of the program. Nothing lies beside the copy, so `..` is spelled out."""
        is_outside = word.startswith("..") and os.path.exists(word)
        return self.moved(os.path.abspath(word) if is_outside else word)

    def _ignored(self, folder: str, names: list[str]) -> set[str]:
        """Also environments, the folder of the copy itself, and sockets, pipes and devices."""
        ignored = set(_NEEDLESS(folder, names))
        for name in {*names} - ignored:
            path = Path(folder, name)
            if os.path.exists(path / "pyvenv.cfg"):
                self._environments.append(path)
            elif path != self._folder and (path.is_file() or path.is_dir() or path.is_symlink()):
                continue
            ignored.add(name)
        return ignored

    def _turn_links(self) -> None:
        for folder, folders, files in os.walk(self._root):
            for link in filter(Path.is_symlink, (Path(folder, each) for each in folders + files)):
                target = os.path.realpath(self._here / link.relative_to(self._root))
                link.unlink()
                link.symlink_to(self.moved(target))

    def _import_root(self, path: Path) -> Iterator[Path]:
        """The folder from which the file has the name that it was recorded under."""
        module = path.parent if path.stem == "__init__" else path.with_suffix("")
        roots = (each for each in module.parents[::-1] if each.is_relative_to(self._root))
        for root in roots:
            name = ".".join(module.relative_to(root).parts)
            if any(f"{each}.".startswith(f"{name}.") for each in self._names):
                yield root
                return

    def make(self, changes: Sequence[Change], *, is_patched: bool) -> None:
        shutil.rmtree(self._root.parent, ignore_errors=True)
        self._environments, self._search = [], []
        try:
            shutil.copytree(self._here, self._root, symlinks=True, ignore=self._ignored)
        except OSError as error:
            raise Error(f"cannot copy {self._here} to try the patch on: {error}") from None
        self._turn_links()
        for path in self._environments:
            (self._root / path.relative_to(self._here)).symlink_to(path)
        for change in changes:
            if not change.path.is_relative_to(self._here):
                raise Error(
                    f"{change.path} is outside the working directory, which --verify copies"
                )
            path = self._root / change.path.relative_to(self._here)
            if not path.resolve().is_relative_to(self._root.resolve()):
                raise Error(f"{change.path} is in a virtual environment, which is not copied")
            path.unlink(missing_ok=True)  # it may be read-only
            path.write_bytes(change.new if is_patched else change.old)
            shutil.copymode(change.path, path)
            self._search += map(str, self._import_root(path))  # an editable install leads back

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Whatever is started meanwhile works in the copy."""
        before = dict(os.environ)
        given = (os.path.abspath(e) for e in before.get("PYTHONPATH", "").split(os.pathsep) if e)
        installed = sys.path if sys.flags.safe_path else sys.path[1:]
        editable = (moved for each in installed if (moved := self.moved(each)) != each)
        search = dict.fromkeys([*map(self.moved, given), *self._search, *editable])
        os.environ.update({name: self.moved(text) for name, text in before.items()})
        os.environ.update(PWD=str(self._root), PYTHONPATH=os.pathsep.join(search))
        try:
            with chdir(self._root):
                yield
        finally:
            os.environ.clear()
            os.environ.update(before)
