"""Finds a command's program, and starts it as each system needs."""

import mmap
import os
import re
import shutil
from contextlib import suppress
from functools import lru_cache

from ..._support import InputError
from ..._support.wording import command_line
from .templates import Blank

# cmd.exe acts on these even within quotes, or a launcher does once it has taken the quotes off.
_FOR_CMD = re.compile(r'["%!^&|<>()\x00-\x1f]')
# GNU's, Intel's, LLVM's, and the message that Intel's has when it is linked in
_FORTRAN_INPUT = (b"_gfortran_st_read", b"for_read_seq_fmt", b"_FortranAioInput", b"forrtl")


def _found(program: str, folder: str | None) -> str | None:
    """Windows seeks a path from this process's folder, and adds no ending but .exe."""
    sought = os.path.join(folder or "", program) if os.path.dirname(program) else program
    endings = os.environ.get("PATHEXT", ".EXE").split(";") if os.name == "nt" else []
    endings = [] if os.path.splitext(program)[1].upper() in endings else endings
    return next(filter(None, map(shutil.which, [sought + e for e in [*endings, ""]])), None)


def is_beside(program: str, home: str) -> bool:
    return _found(os.path.join(".", program), home) is not None


def is_fortran(program: str, home: str) -> bool:
    """Whether it calls the formatted input of a Fortran compiler's library."""
    with (
        suppress(OSError, ValueError),
        open(_found(program, home) or "", "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return any(content.find(name) >= 0 for name in _FORTRAN_INPUT)
    return False


@lru_cache(maxsize=64)
def is_batch_file(program: str, home: str) -> bool:
    return os.name == "nt" and _is_for_cmd(_on_windows(program, home))


def _on_windows(program: str, folder: str | None) -> str:
    found = _found(os.path.join(".", program), folder) or _found(program, folder)
    return os.path.normpath(found or program)


def _is_for_cmd(path: str) -> bool:
    return path.lower().endswith((".bat", ".cmd"))


def refuse_for_cmd(blank: Blank, value: object) -> None:
    if isinstance(value, str) and (sign := _FOR_CMD.search(value)):
        raise InputError(
            f"{blank} would get {value!r}, and cmd.exe, which runs a batch file, would act on its "
            f"{sign[0]!r}; remove that from the table, or pass the value in a template"
        )


def startable(words: list[str], folder: str | None) -> list[str] | str:
    """For `subprocess.Popen`. A launcher, as Abaqus has, needs cmd.exe and its way of quoting."""
    if os.name != "nt":
        return words
    words = [_on_windows(words[0], folder), *words[1:]]
    if not _is_for_cmd(words[0]):
        return words
    for word in filter(re.compile(r'["%\r\n]').search, words):
        raise InputError(f"cmd.exe would change {word!r}; put it in the batch file itself")
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /s /c "{command_line(words)}"'


def refuse_unusable(program: str, home: str) -> None:
    path = os.path.join(home, program)
    if _found(program, home) or (os.name == "nt" and is_beside(program, home)):
        return
    if not os.path.isfile(path):
        where = f" in {home}" if os.path.dirname(program) and home != os.getcwd() else ""
        raise InputError(
            f"the program {program!r} is not found{where}; build or install it, correct its name, "
            "or give its path"
        )
    if not os.access(path, os.X_OK) or os.path.dirname(program) or os.name == "nt":
        allow = "allow it with chmod +x, or " * (os.name != "nt")
        raise InputError(
            f"the program {program!r} is not executable; {allow}put its interpreter before it"
        )
    raise InputError(f"the program {program!r} is not on the PATH; write ./{program}")
