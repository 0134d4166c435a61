"""The TOML study file, as arguments for `Study`."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._support import InputError
from .._support.arguments import refuse_unknown
from .data import DISCREPANCIES, KERNELS
from .settings import EMULATORS
from .simulator import SIMULATOR_KEYS, parse_simulator
from .tables.sources import FILE_KEYS
from .tables.text import marked_encoding

_SECTIONS = ("parameters", "outputs", "noise", "rename", "units", "simulator", "long")


def read_study_file(path: Path, keys: Collection[str]) -> dict[str, Any]:
    return study_arguments(load_toml(path), path, keys)


def study_arguments(entries: dict[str, Any], path: Path, keys: Collection[str]) -> dict[str, Any]:
    """A file's entries, with the paths of its tables and its simulator taken relative to it."""
    try:
        refuse_unknown(entries, keys, "key")
        _refuse_misplaced(entries, keys)
        for key in ("field", "parameters", "outputs"):
            if key not in entries:
                raise InputError(f"the key {key!r} is missing; add it")
        for key in ("field", "runs"):
            if key in entries:
                entries[key] = _table_source(path.parent, key, entries[key])
        if "prior_from" in entries:
            entries["prior_from"] = _table_path(path.parent, "prior_from", entries["prior_from"])
        for name, term in _terms(entries).items():
            if isinstance(term.get("covariance"), str | dict):
                where = f"errors.{name}.covariance"
                term["covariance"] = _table_source(path.parent, where, term["covariance"])
        if "simulator" in entries:
            entries["simulator"] = parse_simulator(
                entries["simulator"], str(path.parent.absolute())
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return entries


def _terms(entries: dict[str, Any]) -> dict[str, dict[str, Any]]:
    terms = entries["errors"] if isinstance(entries.get("errors"), dict) else {}
    return {name: term for name, term in terms.items() if isinstance(term, dict)}


def load_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the study file {path}: {error.strerror}; check the path"
        ) from error
    text = re.sub(r"\r\n?", "\n", content.decode(marked_encoding(content[:256]), "replace"))
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if _is_table(path, text):
            raise InputError(
                f"{path} is a table; give a TOML file here, such as study.toml"
            ) from None
        raise InputError(f"{path} is not valid TOML: {_slip(str(error), text)}") from None
    for key, value in entries.items():  # in a comment, another encoding does no harm
        if "\N{REPLACEMENT CHARACTER}" in f"{key}{value}":
            raise InputError(f"{path}: the text under {key!r} is not UTF-8; save the file as UTF-8")
    return entries


def _slip(error: str, text: str) -> str:
    """The parser's message, with the line that it means and a remedy."""
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    remedy = "correct that line"
    if re.search("escaped|hex value", error, re.IGNORECASE):
        remedy = "write paths with / in place of \\"
        remedy += ", and patterns in single quotes" * ("patterns" in text)
    elif "twice" in error:
        error, remedy = re.sub(r"\(.*\) twice", "a section twice", error), "merge the two"
    elif re.search(r"[\[,=]\s*-?(\.\d|\d+\.(?!\d))", line):
        remedy = "a number needs a digit on each side of its point, as in 0.5 and 5.0"
    return f"{error}{f' in {line[:80]!r}' * bool(line)}; {remedy}"


def _is_table(path: Path, text: str) -> bool:
    if {".csv", ".tsv", ".xlsx", ".parquet"} & {suffix.lower() for suffix in path.suffixes}:
        return True
    return path.suffix.lower() != ".toml" and bool(re.match(r"[^=#\[\n]*[,;\t][^=\n]*\n", text))


def _refuse_misplaced(entries: dict[str, Any], keys: Collection[str]) -> None:
    """TOML puts a key that follows a [section] into that section, which is easily overlooked."""
    for section in _SECTIONS:
        inner = entries.get(section)
        for key, value in inner.items() if isinstance(inner, dict) else ():
            if key in keys and key not in entries and _is_setting(section, key, value):
                raise InputError(f"{key!r} stands under [{section}]; move it above all sections")
            if header := _lost_header(section, key, value):
                raise InputError(
                    f"{key!r} stands under [{section}]; put the line [{header}] above it, "
                    "with no # in front"
                )
    for name, term in _terms(entries).items():
        own = ("along", "outputs") if "outputs" in entries else ("along",)
        for key in (key for key in term if key in keys and key not in own):
            raise InputError(f"{key!r} stands under [errors.{name}]; move it above all sections")
    simulator = entries.get("simulator")
    for section in ("templates", "patterns") if isinstance(simulator, dict) else ():
        inner = entries["simulator"].get(section)
        for key, value in inner.items() if isinstance(inner, dict) else ():
            if key in (*keys, *SIMULATOR_KEYS) and not (isinstance(value, str) and "(" in value):
                place = "above all sections" if key in keys else "up, under [simulator]"
                raise InputError(f"{key!r} stands under [simulator.{section}]; move it {place}")


def _lost_header(section: str, key: str, value: object) -> str | None:
    """That of the simulator's section to which an entry belongs, where it cannot be a column's."""
    if section == "simulator":
        is_pattern = key not in SIMULATOR_KEYS and isinstance(value, str) and "(" in value
        return "simulator.patterns" if is_pattern else None
    is_command = key == "command" and isinstance(value, list) and section in ("noise", "units")
    is_function = key == "function" and isinstance(value, str) and ".py:" in value
    return "simulator" if is_command or is_function else None


def _is_setting(section: str, key: str, value: object) -> bool:
    """Whether this is more likely the study's setting than a column or group of that name."""
    if section in ("simulator", "long"):
        return True
    if key == "long":
        return isinstance(value, dict) and "name" in value
    if key == "where":
        return section != "rename" and bool(re.search("[<>=]", str(value)))
    if key == "simulator":
        return isinstance(value, dict) and ("command" in value or "function" in value)
    if key in ("exclude", "variance_share", "constraints", "log_outputs", "failed_values"):
        return True
    if key in ("noise_tails", "discrepancy_scale", "log_inputs", "unmeasured", "prior_from"):
        return True
    if key in ("emulator", "kernel", "discrepancy_kernel"):
        return value in (*EMULATORS, *KERNELS)
    if key == "title":
        return section != "rename" and isinstance(value, str)
    if key == "discrepancy":
        return value in DISCREPANCIES
    if key == "components":
        return isinstance(value, int) or value == "auto"
    if key == "stochastic":
        return isinstance(value, bool)
    if key == "inputs":
        return isinstance(value, list)
    if section == "units":
        return key in ("field", "runs", "site", "outputs", "parameters")
    return section == "parameters" and isinstance(value, str)


def _table_source(folder: Path, key: str, value: object) -> object:
    if isinstance(value, list):
        return [_table_source(folder, key, each) for each in value]
    if not isinstance(value, dict):
        return _table_path(folder, key, value)
    refuse_unknown(value, FILE_KEYS, f"key of {key}")
    if "file" not in value:
        raise InputError(f'{key} names no file; write {{ file = "book.xlsx", sheet = "..." }}')
    if isinstance(value.get("sheet"), list):
        raise InputError(f"{key} takes one sheet; for more, list a {{ file, sheet }} for each")
    return value | {"file": _table_path(folder, f"{key}.file", value["file"])}


def _table_path(folder: Path, key: str, value: object) -> Path:
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(f"{key} must be a path in quotes, with / between folders, not {value!r}")
    path = folder / Path(value).expanduser()
    return path if path.exists() else folder / Path(value.replace("\\", "/")).expanduser()
