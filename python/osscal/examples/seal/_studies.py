"""Studies of the seal: one of synthetic tests, and one of the published honeycomb tests."""

import io
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd

from ..._campaign.campaign import run_campaign
from ..._campaign.designs.design import design
from ..._campaign.designs.hypercube import maximin_hypercube
from ..._campaign.logbook import PLANS
from ..._campaign.runner import RunOptions
from ..._study import Study
from ..._study.tables import write_csv
from ..._study.tables.header import MissingColumn
from ..._support import InputError, Notice
from ..._support.arguments import whole_number
from ..._support.atomic import PathLike, replacing, writable_folder
from ._dynamics import coefficients

TRUTH: Mapping[str, float] = MappingProxyType({"ns": 0.06, "ms": -0.06, "nr": 0.03, "mr": -0.17})
_TRUTH_TEXT = ", ".join(f"{name} = {value}" for name, value in TRUTH.items())
SYNTHETIC_TESTS, SYNTHETIC_RUNS, HONEYCOMB_RUNS = 24, 80, 1000
_BIAS = 0.1  # a share of each output's sd over the tests
# The discharge over the supply pressure, least and span; and the noise, as a share like the bias.
# Near choking some runs fail. Rounds have noisier tests, on which they settle sooner.
_NEAR_CHOKING, _UNCHOKED = (0.45, 0.35, 0.05), (0.66, 0.14, 0.15)
_RIG = {"Temp": 20.0, "viscosity": 1.9e-5, "zeta": 1.0, "Cin": 0.45, "Cout": 0.35}
_RIG |= {"D": 220.0, "L": 65.0, "Cd": 2.5}

_SYNTHETIC = f"""\
# SYNTHETIC tests: the seal model at {_TRUTH_TEXT},
# plus a smooth bias and noise. For a study of your own, replace the tables and the names.
field = "field.csv"  # a row for each physical test
runs = "runs.csv"    # a row for each simulator run: `osscal design`, then `osscal simulate`
site = "test"        # the key that the two tables share
inputs = ["Speed", "Pin", "Pout", "Swirl", "Temp", "viscosity", "zeta", "Cin", "Cout", "D", "L", "Cd"]
"""  # noqa: E501
_HONEYCOMB = """\
# Honeycomb seal tests published by Jiangeng Huang (github.com/jhuang672/multioss),
# with runs of the open model osscal.examples.seal in place of the paper's ISOTSEAL.
field = "field.csv"
runs = "runs.csv"
site = "observation"
inputs = [
  "Speed", "Pin", "Pout", "Temp", "Swirl", "viscosity", "gamma", "zeta",
  "Cin", "Cout", "D", "L", "Cd",
]
"""
_SECTIONS = """
[parameters]  # ranges, each with a Beta(2, 2) prior
ns = [0.0028, 0.1]
ms = [-0.15, 0.0]
nr = [0.0021, 0.0746]
mr = [-0.2956, 0.0]

[outputs]  # groups of correlated outputs
direct_stiffness = ["Kxx_2", "Kxx_5", "Kxx_9", "Kxx_11"]
cross_stiffness = ["k_xy_2", "k_xy_5", "k_xy_9", "k_xy_11"]
direct_damping = ["Cxx_2", "Cxx_5", "Cxx_9", "Cxx_11"]
cross_damping = ["c_xy_2", "c_xy_5", "c_xy_9", "c_xy_11"]
"""
_UNITS = """
[units]  # labels for the report
Speed = "rpm"
Pin = "bar"
Pout = "bar"
direct_stiffness = "MN/m"
cross_stiffness = "MN/m"
direct_damping = "MN·s/m"
cross_damping = "MN·s/m"
"""
_SIMULATOR = """
[simulator]  # for `osscal run` and `osscal simulate`
function = "osscal.examples.seal:coefficients"
vectorized = true
"""


def build_study(
    folder: PathLike,
    *,
    field: PathLike | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: object = None,
    progress: bool | None = None,
) -> Study:
    """Design and simulate a study of the seal.

    Leaves `study.toml`, `field.csv`, `design.csv` and `runs.csv` in the folder. It goes on from an
    interrupted call, and overwrites nothing else.

    Args:
        folder: Where to write.
        field: The path of the published honeycomb tests. Without it, the tests are synthetic: the
            model at `TRUTH`, with a bias and noise.
        runs: At each site: by default 1,000, or 80 for the synthetic tests.
        seed: The same seed gives the same tests and design.
        executor: A `concurrent.futures.Executor` or a Dask client to make the runs on.
        progress: Whether to show progress bars; by default, only on a terminal.

    Returns:
        The study, ready for `osscal.calibrate`.

    Raises:
        InputError: The folder holds other files of those names, or `field` is another table.

    Examples:
        >>> from osscal.examples import seal
        >>> seal.build_study("seal", runs=2).parameters
        ('ns', 'ms', 'nr', 'mr')
    """
    home = Path(folder).expanduser()
    if runs is None and any(home.glob(PLANS)):  # the demo chose this folder's runs
        place_study(home, field, seed)
    else:
        study, files = _example(field, seed, _NEAR_CHOKING)
        default = SYNTHETIC_RUNS if field is None else HONEYCOMB_RUNS
        planned = design(
            study, runs=default if runs is None else runs, seed=seed, progress=progress
        )
        _place(home, files | {"design.csv": _csv(planned)})
        options = RunOptions(coefficients, vectorized=True, executor=executor)
        run_campaign(study, planned, options, home / "runs.csv", False, progress, lambda _: None)
    study = Study.from_toml(home / "study.toml")
    return _marked_synthetic(study) if field is None else study


def place_study(folder: Path, field: PathLike | None, seed: int) -> Study:
    """Leaves `study.toml` and `field.csv` in the folder, and gives their study with no runs."""
    table, rig = folder / "field.csv", _UNCHOKED
    if (
        table.is_file()
        and table.read_bytes() == _example(field, seed, _NEAR_CHOKING)[1][table.name]
    ):
        rig = _NEAR_CHOKING  # where `build_study` has been, its tests and runs serve
    study, files = _example(field, seed, rig)
    _place(folder, files)
    study._with_file("study", folder / "study.toml")
    if field is None:
        study._with_file("field", table)
    return _marked_synthetic(study) if field is None else study


def _example(
    field: PathLike | None, seed: int, rig: tuple[float, float, float]
) -> tuple[Study, dict[str, bytes]]:
    rng = np.random.default_rng([whole_number("seed", seed, 0), 4])
    title = f'title = "Honeycomb gas seal, {"synthetic" if field is None else "published"} tests"\n'
    text = title + (_SYNTHETIC if field is None else _HONEYCOMB) + _SECTIONS + _UNITS
    tests = _synthetic_tests(rng, rig) if field is None else Path(field).expanduser()
    settings = tomllib.loads(text)
    settings.update(field=tests, runs=None)
    try:
        study = Study(**settings)
    except MissingColumn as error:
        raise InputError(
            f"{error.table} has no column {error.column!r}, so it is not the published honeycomb "
            "tests (field.csv at github.com/jhuang672/multioss); for tests of your own, write a "
            "study file and use `osscal calibrate`"
        ) from None
    table = tests.read_bytes() if isinstance(tests, Path) else _csv(tests)
    return study, {"field.csv": table, "study.toml": (text + _SIMULATOR * (field is None)).encode()}


def _marked_synthetic(study: Study) -> Study:
    notice = Notice(
        "synthetic_tests",
        f"The {SYNTHETIC_TESTS} tests are synthetic, not measured: they are the seal model at "
        f"{_TRUTH_TEXT}, plus a bias and noise.",
    )
    return Study._from_data(replace(study._data, notices=(notice, *study.warnings)), study._seconds)


def _csv(frame: pd.DataFrame) -> bytes:
    text = io.StringIO()
    write_csv(frame, text)
    return text.getvalue().encode()


def _as_released(content: bytes) -> bytes:
    """Release 0.1.0 wrote a study file with no title, units or simulator."""
    head, units, _ = content.partition(_UNITS.encode())
    return head.partition(b"\n")[2] if units else content


def _place(folder: Path, files: dict[str, bytes]) -> None:
    missing = [name for name in files if not (writable_folder(folder) / name).exists()]
    foreign = [
        name
        for name, content in files.items()
        if name not in missing
        and (folder / name).read_bytes() not in (content, _as_released(content))
    ]
    if "study.toml" in missing:
        foreign += [
            n for n in ("runs.csv", "design.csv") if n not in files and (folder / n).exists()
        ]
    if foreign:
        raise InputError(
            f"{folder / foreign[0]} is not what the example would write with these options, and "
            "is left as it is; choose another folder"
        )
    for name in missing:
        with replacing(folder / name) as partial:
            partial.write_bytes(files[name])


def _synthetic_tests(rng: np.random.Generator, rig: tuple[float, float, float]) -> pd.DataFrame:
    least, span, noise = rig
    x = maximin_hypercube(SYNTHETIC_TESTS, np.empty((0, 4)), rng)
    supply = (40 + 110 * x[:, 1]).round(1)
    settings = {
        "Speed": (6000 + 10000 * x[:, 0]).round(-1),
        "Pin": supply,
        "Pout": (supply * (least + span * x[:, 2])).round(1),
        "Swirl": (-0.5 + 1.5 * x[:, 3]).round(2),
    }
    tests = pd.DataFrame({"test": np.arange(1, len(x) + 1), **settings, **_RIG})
    exact = coefficients(**settings, **_RIG, **TRUTH, steps=24)
    waves: dict[str, np.ndarray] = {}
    for name, values in exact.items():
        # The frequencies of one coefficient share a bias: a slow wave across the settings.
        wave = np.sqrt(2) * np.sin(x @ rng.normal(0, 1.5, 4) + rng.uniform(0, 2 * np.pi))
        bias = waves.setdefault(name.rpartition("_")[0], wave)
        error = values.std() * (_BIAS * bias + noise * rng.standard_normal(len(x)))
        tests[name] = [float(f"{value:.5g}") for value in values + error]
    return tests
