"""The user's files that a module is made of, found by reading them: nothing is imported."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import all_suffixes
from importlib.util import find_spec, resolve_name
from pathlib import Path

_NOT_THE_USERS = ("osscal", "_osscal_launcher", "_osscal_worker", "__main__", "__mp_main__")
Stamp = tuple[int, int, int]


def stamp(file: Path) -> Stamp:
    """It changes with the file, and does not rely on a file server's clock being right."""
    status = file.stat()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def digests(files: Iterable[Path]) -> dict[Path, str]:
    """Of those that can be read."""
    found = {}
    for path in files:
        with suppress(OSError), path.open("rb") as file:
            found[path] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return found


@cache
def _libraries() -> tuple[str, ...]:
    own = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    folders = [*own, *site.getsitepackages(), site.getusersitepackages()]
    if sys.platform == "win32":  # its site packages include the prefix, which may hold anything
        folders = [*(f for f in folders if f != sys.prefix), os.path.join(sys.base_prefix, "DLLs")]
    return tuple(os.path.join(form, "") for f in folders for form in (f, os.path.realpath(f)))


def is_library(path: str) -> bool:
    return os.path.join(path, "").startswith(_libraries()) or "site-packages" in path


def package_of(module: str) -> str:
    return module.partition(".")[0]


def own_folders() -> tuple[str, ...]:
    """Where this process looks for the user's modules, in order."""
    folders = dict.fromkeys(map(os.path.abspath, sys.path))
    return tuple(each for each in folders if os.path.isdir(each) and not is_library(each))


def source_files(module: str, file: Path | None, folders: Sequence[str]) -> dict[str, Path]:
    """By module: this one's file, and those that it imports at any depth, but for libraries.

    Its own package counts even if that is installed. `file` is for a module that has no name.
    """
    found = {module: file} if file else dict(_run_to_import(module, folders, module))
    sought, unread = {module}, list(found.items())
    for name, path in unread:
        with suppress(OSError):
            for other in sorted(_imported_by(name, path, stamp(path)) - sought):
                sought.add(other)
                new = dict(_run_to_import(other, folders, module)).items() - found.items()
                found.update(new)
                unread += new
    return found


def _run_to_import(name: str, folders: Sequence[str], entry: str) -> Iterator[tuple[str, Path]]:
    """The files of the module and of the packages above it."""
    top, parts = package_of(name), name.split(".")
    if top in _NOT_THE_USERS:
        return
    places = [Path(each) for each in folders]
    with suppress(ImportError, ValueError):  # an editable install is on no path
        spec = find_spec(top)
        if spec and spec.has_location and spec.origin:
            if is_library(spec.origin) and top != package_of(entry):
                return
            places.append(Path(spec.origin).parents[bool(spec.submodule_search_locations)])
    for depth, part in enumerate(parts, 1):
        forms = [f"{part}/__init__.py", *(part + suffix for suffix in reversed(all_suffixes()))]
        files = (place / form for place in places for form in forms)
        file = next(filter(os.path.isfile, files), None)
        places = [file.parent] if file else [place / part for place in places]
        if file:
            yield ".".join(parts[:depth]), file
            if file.name != "__init__.py":
                return


@lru_cache(maxsize=4096)
def _imported_by(name: str, file: Path, version: Stamp) -> frozenset[str]:
    """All that may be a module: in `from a import b`, both a and a.b."""
    package = name if file.name == "__init__.py" else name.rpartition(".")[0]
    names: list[str] = []
    with suppress(SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(file.read_bytes() if file.suffix == ".py" else "")):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
            elif isinstance(node, ast.Call) and "import_" in ast.unparse(node.func):
                names += [str(each.value) for each in node.args if isinstance(each, ast.Constant)]
    return frozenset(each for each in names if all(map(str.isidentifier, each.split("."))))
