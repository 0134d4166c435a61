"""What is put in a run's folder before its command starts: filled templates, and copies."""

import codecs
import re
import shutil
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from os.path import abspath
from pathlib import Path
from typing import Self

from ..._study.simulator import SimulatorTable, is_inner
from ..._study.tables.text import marked_encoding
from ..._support import InputError
from ..children.processes import STARTING
from .templates import Blank, Template, refuse_escape

_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class DeckFile:
    """A template, read once. All but its blanks is written back byte for byte."""

    name: Template
    text: Template
    encoding: str  # "ascii" stands for any code page, whose other bytes pass through
    mode: int

    @classmethod
    def read(cls, name: str, path: Path, columns: Collection[str]) -> Self:
        try:
            content, mode = path.read_bytes(), path.stat().st_mode & 0o777 | 0o600
            encoding = marked_encoding(content[:256]).removesuffix("-sig")
            if encoding in ("utf-16", "utf-32"):  # these would write the mark in their own order
                encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
            text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
        except OSError as error:
            raise InputError(
                f"cannot read the template {path}: {error.strerror}; check simulator.templates, "
                'which has "name in the run\'s folder" = "template"'
            ) from None
        except UnicodeError:
            raise InputError(f"the template {path} is not text; save it as UTF-8") from None
        if _UNDECODED.search(text):
            encoding, text = "ascii", content.decode("ascii", "surrogateescape")
        named = Template.of_file(name, columns, "simulator.templates")
        return cls(named, Template.of_deck(text, columns, path.name), encoding, mode)


@dataclass(frozen=True)
class Deck:
    templates: tuple[DeckFile, ...]
    files: tuple[Path, ...]
    read: Template | None
    stdin: Template | None

    @classmethod
    def of(cls, table: SimulatorTable, columns: Collection[str], is_remote: bool) -> Self:
        def located(path: str) -> Path:
            return Path(abspath(Path(table.home, Path(path).expanduser())))

        files = tuple(map(located, table.files))
        for path in () if is_remote else files:  # a worker may have what is not here
            if not path.exists():
                raise InputError(f"{path} is not found; correct it under simulator.files")
        return cls(
            tuple(DeckFile.read(name, located(path), columns) for name, path in table.templates),
            files,
            Template.of_file(table.read, columns, "simulator.read") if table.read else None,
            Template.of_file(table.stdin, columns, "simulator.stdin") if table.stdin else None,
        )

    @property
    def texts(self) -> list[Template]:
        own = [text for each in self.templates for text in (each.name, each.text)]
        return [*own, *filter(None, [self.read, self.stdin])]

    def refuse_text(self, blank: Blank, value: object) -> None:
        refuse_escape(blank, value)
        for each in () if str(value).isascii() else self.templates:
            if each.encoding == "ascii" and blank in each.text.blanks:
                raise InputError(
                    f"{blank} would get {value!r}, and the template's code page is not known; "
                    "save it as UTF-8, or keep to ASCII in the table"
                )

    def lay_out(
        self, folder: Path, values: Mapping[str, object], real: Collection[str] | None
    ) -> Path | None:
        """Returns the file that the command must write, which does not exist yet."""
        for path in self.files:
            _copy(path, folder / path.name)
        for each in self.templates:
            target = _cleared(folder, each.name.filled(values))
            content = each.text.filled(values, real).encode(each.encoding, "surrogateescape")
            with _writing(each.mode):
                target.write_bytes(content)
            target.chmod(each.mode)
        return _cleared(folder, self.read.filled(values)) if self.read else None


def _writing(mode: int) -> AbstractContextManager[object]:
    """No process may start while a program is open for writing: it would be "Text file busy"."""
    return STARTING if mode & 0o111 else nullcontext()


def _copy(source: Path, target: Path) -> None:
    """Never a link, through which a solver would change the original for every other run."""
    if source.is_dir():
        target.mkdir()
        for each in source.iterdir():
            _copy(each, target / each.name)
    else:
        with _writing(source.stat().st_mode):
            shutil.copy2(source, target)
        target.chmod(target.stat().st_mode | 0o600)


def _cleared(folder: Path, name: str) -> Path:
    """A folder that was copied may hold this file, from a run made by hand."""
    if not is_inner(name):
        raise InputError(f"{name!r} is not within the run's folder")
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path
