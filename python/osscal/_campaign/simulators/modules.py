"""Makes a long-lived process forget the user's modules once they no longer match their files."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import invalidate_caches
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.util import cache_from_source
from pathlib import Path
from types import ModuleType

import psutil

from ..._support import InputError

_NEVER_FORGOTTEN = ("osscal", "_osscal_launcher", "__main__", "__mp_main__")
try:
    _STARTED = psutil.Process().create_time()  # no module was imported earlier
except psutil.Error:  # a sandbox may hide it
    _STARTED = 0.0
# For each module, the time of its import; or, once its file has been seen to be no newer than
# that, the file's stamp, which does not rely on a file server's clock.
_VERSIONS: dict[str, float | tuple[int, ...]] = {}
_ON_PATH: list[str] = []  # the folders that the last campaign put there
_EVER_ON_PATH: set[Path] = set()


def note_import(name: str) -> None:
    _VERSIONS[name] = time.time()


class _ImportClock:
    """Python keeps no record of when it imported a module. This finder finds nothing, but notes it.

    Without it, a module that was edited, imported and then configured would be taken for stale.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name not in sys.modules or target is not None:
            note_import(name)


sys.meta_path.insert(0, _ImportClock())


@cache
def _libraries() -> tuple[str, ...]:
    own = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    folders = [*own, *site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(form, "") for f in folders for form in (f, os.path.realpath(f)))


def own_folders() -> tuple[str, ...]:
    """Where this process looks for the user's modules, in order."""
    folders = dict.fromkeys(map(os.path.abspath, sys.path))
    return tuple(each for each in folders if os.path.isdir(each) and not is_library(each))


def is_library(path: str) -> bool:
    return os.path.join(path, "").startswith(_libraries()) or "site-packages" in path


def _package(name: str) -> str:
    return name.partition(".")[0]


def _attributes(module: object) -> dict[str, object]:
    """Read so that a module which loads lazily stays asleep."""
    is_module = issubclass(type(module), ModuleType)
    return object.__getattribute__(module, "__dict__") if is_module else {}


def _own_files(simulator: str) -> dict[str, Path]:
    """Of the modules that are not installed libraries, and of the simulator's package if it is."""
    return {
        name: Path(file).resolve()
        for name, module in sys.modules.copy().items()
        if isinstance(file := _attributes(module).get("__file__"), str)
        and _package(name) not in _NEVER_FORGOTTEN
        and os.path.isabs(file)
        and (_package(name) == _package(simulator) or not is_library(file))
    }


def _has_changed(name: str, file: Path) -> bool:
    known = _VERSIONS.get(name, _STARTED)
    try:
        status = file.stat()
    except OSError:  # deleted, unless it was never a plain file
        return isinstance(known, tuple)
    stamp = status.st_mtime_ns, status.st_ctime_ns, status.st_size
    if not isinstance(known, tuple) and status.st_ctime <= known:
        known = _VERSIONS[name] = stamp
    return known != stamp


def _is_displaced(name: str, file: Path) -> bool:
    """Whether an import would now find another file by this name, or none."""
    if found := PathFinder.find_spec(_package(name)):
        places = found.submodule_search_locations or [found.origin or ""]
        if found.origin or "." in name:  # a plain folder of the same name hides no module
            return not any(_is_within(name, Path(place)) for place in places)
    left = _EVER_ON_PATH - {Path(folder).resolve() for folder in sys.path}
    return not left.isdisjoint(file.parents[: name.count(".") + 1 + (file.stem == "__init__")])


def _is_within(name: str, place: Path) -> bool:
    file = Path(str(_attributes(sys.modules.get(name)).get("__file__")))
    return file.is_relative_to(place) or file.resolve().is_relative_to(place.resolve())


def _imported_by(name: str, file: Path) -> set[str]:
    """From the source too, because `from helper import K` leaves no trace of the helper."""
    held = list(_attributes(sys.modules.get(name)).values())
    names = [str(_attributes(each).get("__name__")) for each in held]
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.append(node.module or "")
            elif isinstance(node, ast.Call) and "import_" in ast.unparse(node.func):
                names += [str(each.value) for each in node.args if isinstance(each, ast.Constant)]
    return set(map(_package, names))


def _put_first(folders: Sequence[str]) -> None:
    for folder in _ON_PATH:
        with suppress(ValueError):
            sys.path.remove(folder)
    sys.path[:0] = _ON_PATH[:] = folders
    _EVER_ON_PATH.update(Path(folder).resolve() for folder in folders)
    invalidate_caches()


def forget_stale(folders: Sequence[str], simulator: str) -> dict[str, ModuleType]:
    """The next import gives the present code in `folders`. Returns the modules that were dropped.

    They are whole packages that changed, or are another folder's, and those that import them.
    The rest keep what was set up in them.
    """
    _put_first(folders)
    files = _own_files(simulator)
    changed = {name: file for name, file in files.items() if _has_changed(name, file)}
    for file in changed.values():
        if file.name.endswith(tuple(EXTENSION_SUFFIXES)):
            raise InputError(
                f"{file} has been rebuilt, and Python cannot load compiled code again; "
                "restart the process or the workers that imported it"
            )
        with suppress(OSError):  # the bytecode cache misses an edit within the same second
            os.unlink(cache_from_source(file))
    stale = {_package(n) for n, file in files.items() if n in changed or _is_displaced(n, file)}
    imports = {name: _imported_by(name, file) for name, file in files.items()} if stale else {}
    while more := {_package(name) for name in imports if imports[name] & stale} - stale:
        stale |= more
    return {name: sys.modules.pop(name) for name in list(sys.modules) if _package(name) in stale}


@contextmanager
def present_code(folders: Sequence[str], simulator: str) -> Iterator[None]:
    """In the user's own process the old modules are put back, since the user still holds them."""
    versions = _VERSIONS.copy()
    dropped = forget_stale(folders, simulator)
    try:
        yield
    finally:
        packages = set(map(_package, dropped))
        for name in [name for name in list(sys.modules) if _package(name) in packages]:
            del sys.modules[name]
        sys.modules.update(dropped)
        _VERSIONS.update({name: versions.get(name, _STARTED) for name in dropped})


def digests(simulator: str) -> dict[str, bytes]:
    """Of the files of the user's modules that this process has imported."""
    found = {}
    for name, file in _own_files(simulator).items():
        _has_changed(name, file)  # takes the stamp
        with suppress(OSError):
            found[str(file)] = hashlib.sha256(file.read_bytes()).digest()[:8]
    return found
