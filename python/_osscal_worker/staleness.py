"""Makes a process that stays up, as a notebook's or a cluster's does, import edited code again."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import invalidate_caches
from importlib.machinery import SourceFileLoader
from importlib.util import cache_from_source
from pathlib import Path
from types import FunctionType, ModuleType

from .reach import nested
from .replies import CannotLoad
from .sources import Stamp, own_folders, source_files, stamp

# For each module that a campaign has used: its file, the stamp that it matches if any, and its spec
# if it was imported by then. `importlib.reload` gives it a new spec.
_SEEN: dict[str, tuple[Path, Stamp | None, object]] = {}
_ON_PATH: list[str] = []  # the folders that the last campaign put there
_EVER_ON_PATH: set[str] = set()


def is_current(name: str, file: Path) -> bool:
    """Whether the imported module is what this file now holds. Python keeps no record of that, so
    one that the user imported is judged by its bytecode cache and by its functions."""
    module = sys.modules[name]
    try:
        if not file.samefile(module.__file__ or ""):
            return False
        path, version, spec = _SEEN.get(name, (None, None, None))
        if path == file and (spec is None or spec is module.__spec__):
            return version == stamp(file)
        if not isinstance(module.__loader__, SourceFileLoader):
            maps = Path("/proc/self/maps")  # where Linux shows that a loaded library was replaced
            return not maps.exists() or b"%s (deleted)" % file.resolve() not in maps.read_bytes()
        cache = Path(cache_from_source(file))
        if cache.exists() and not sys.dont_write_bytecode and stamp(cache)[0] < stamp(file)[0]:
            return False
        codes = set(nested(compile(file.read_bytes(), file, "exec", dont_inherit=True)))
    except (AttributeError, OSError, SyntaxError, ValueError):
        return False
    classes = [vars(each) for each in vars(module).values() if type(each) is type]
    members = (each for space in (vars(module), *classes) for each in space.values())
    held = (each.__code__ for each in members if type(each) is FunctionType)
    return all(code in codes for code in held if code.co_filename == module.__file__)


def _put_first(folders: Sequence[str]) -> None:
    for folder in _ON_PATH:
        with suppress(ValueError):
            sys.path.remove(folder)
    sys.path[:0] = _ON_PATH[:] = folders
    _EVER_ON_PATH.update(folders)
    invalidate_caches()


def _dropped(names: Sequence[str]) -> dict[str, ModuleType]:
    """With the modules within them, which a new import of a package would not bind again."""
    within = tuple(f"{name}." for name in names)
    return {n: sys.modules.pop(n) for n in list(sys.modules) if f"{n}.".startswith(within)}


@contextmanager
def importing(
    folders: Sequence[str], module: str, file: Path | None
) -> Iterator[Callable[[], None]]:
    """Within it, an import of the module gives the present code in `folders`. If any of its files
    has changed, or is another folder's, all are imported again.

    It gives a call that puts the replaced modules back, for a user who may still hold them.
    """
    _put_first(folders)
    left = _EVER_ON_PATH - set(own_folders())
    borrowed = [
        name
        for name, (path, *_) in _SEEN.items()
        if str(path.parents[name.count(".") + (path.stem == "__init__")]) in left
        and getattr(sys.modules.get(name), "__file__", None) == str(path)
    ]
    dropped = _dropped(borrowed)
    files = source_files(module, file, own_folders())
    stale = [path for n, path in files.items() if n in sys.modules and not is_current(n, path)]
    for path in (path for path in stale if path.suffix != ".py"):
        raise CannotLoad(
            f"{path} has been rebuilt, and Python cannot load compiled code again; "
            "restart the process or the workers that imported it"
        )
    for name, path in files.items():
        if path in stale or (name in _SEEN and _SEEN[name][1] != stamp(path)):
            with suppress(OSError):  # the bytecode cache misses an edit within the same second
                os.unlink(cache_from_source(path))
    try:
        current = {name: stamp(path) for name, path in files.items() if path not in stale}
        yield partial(_put_back, dropped | _dropped(list(files) if stale else []), current)
    finally:
        for name, path in source_files(module, file, own_folders()).items():
            _SEEN[name] = path, stamp(path), getattr(sys.modules.get(name), "__spec__", None)


def _put_back(replaced: dict[str, ModuleType], current: dict[str, Stamp]) -> None:
    _dropped(list(replaced))
    for name, module in replaced.items():
        if getattr(module, "__spec__", None) and module.__file__:
            sys.modules[name] = module
            _SEEN[name] = Path(module.__file__), current.get(name), module.__spec__
