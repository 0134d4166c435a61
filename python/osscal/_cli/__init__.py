"""The `osscal` command. Each module here that has a `register` adds one subcommand."""

import argparse
import importlib
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .._errors import CalibrationWarning, OsscalError
from .._version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"osscal: error: {message} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="osscal",
        description="Calibrate a simulator against physical tests with on-site surrogates.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"osscal {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        if hasattr(module, "register"):
            module.register(commands)
    return parser


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; lower --memory-gb or --threads, or use fewer runs a site"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # commands print them in full
            arguments.run(arguments)
    except (OsscalError, OSError, MemoryError) as error:
        print(f"osscal: error: {_cause(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("osscal: interrupted; the same command goes on from the saved work", file=sys.stderr)
        return 130
    return 0
