"""Options that several commands share."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._calibrate import DEFAULT_DRAWS
from .._inference.chains import TREATMENTS
from .._stages import DEFAULT_STARTS
from .._support import InputError

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[Any]
else:
    Commands = argparse._SubParsersAction

CHECKPOINT = ".fits"  # within an output folder


def add_command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], None], purpose: str
) -> argparse.ArgumentParser:
    # Abbreviations would break each time an option is added.
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(run=run)
    return parser


def add_out_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: %(default)s")


def add_sampling(parser: argparse.ArgumentParser) -> None:
    add_seed(parser)
    for flag, default, purpose in [
        ("--draws", DEFAULT_DRAWS, "posterior draws in all"),
        ("--starts", DEFAULT_STARTS, "starts of the optimiser"),
    ]:
        text = f"{purpose} (default: %(default)s)"
        parser.add_argument(flag, type=int, default=default, metavar="N", help=text)


def add_hyperparameters(parser: argparse.ArgumentParser) -> None:
    purpose = "of the bias and noise: fixed at the optimum, or integrated (default: %(default)s)"
    parser.add_argument("--hyperparameters", choices=TREATMENTS, default="auto", help=purpose)


def add_budget(parser: argparse._ActionsContainer) -> None:
    purpose = (
        "the most runs at a site (default: 50 for each parameter, and at least 200; with no "
        "emulator, no limit)"
    )
    parser.add_argument("--budget", type=int, metavar="N", help=purpose)


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to do the work on")


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, or else every core"
    )


def add_resources(parser: argparse.ArgumentParser) -> None:
    add_threads(parser)
    parser.add_argument("--memory-gb", type=float, metavar="GB", help="the budget for caching")
    add_scheduler(parser)


def given(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options of these names, as keyword arguments for a function that shares them."""
    return {name: getattr(arguments, name) for name in names.split()}


@contextmanager
def dask_client(address: str | None) -> Iterator[object]:
    """None without an address: the work then stays in this process."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client
