"""All the warnings as one sentence: whether the answer can be used, and what to do next."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ..._support import Notice

# Codes, and then the cause and the step. The first that applies is told, so causes come before
# their symptoms.
_NOT_YET = {
    "parameters_ignored": (
        "no parameter changed any output",
        "check that the simulator gets and uses them, and make the runs again",
    ),
    "units_differ field_outside_runs field_has_parameters inputs_disagree inputs_ignored": (
        "the tests and the runs do not seem to match",
        "check the tables that the warnings name, and calibrate again",
    ),
    "wild_runs": (
        "some runs look like error codes",
        "list those values under `failed_values`, and calibrate again",
    ),
    "simulator_changed": ("the simulator changed between runs", "run again in a new folder"),
    "posterior_beyond_runs": (
        "it lies where the simulator has no good runs",
        "make runs there, or rule those values out",
    ),
    "budget_spent": (
        "it had not settled when the runs ran out",
        "run again with a higher `--budget`",
    ),
    "more_runs_needed few_runs": (
        "the simulator has too few runs near it",
        "add those that `osscal followup` plans, and calibrate again",
    ),
    "noise_understated": (
        "repeated tests scatter more than the stated noise",
        "correct or remove `[noise]`, and calibrate again",
    ),
    "uneven_sites": (
        "one level of noise cannot suit all the sites",
        "list the output under `log_outputs`, and calibrate again",
    ),
    "chains_disagree chains_too_short": ("sampling has not converged", "ask for more `--draws`"),
}
_WITH_CARE = {
    "groups_conflict": (
        "the groups of outputs disagree, so its intervals may be too narrow",
        "see how with `osscal compare`",
    ),
    "coarse_format": (
        "the solver got rounded values",
        "give the format more digits, and run again in a new folder",
    ),
    "suspect_tests": ("some tests do not fit the model", "check the records of the suspect tests"),
    "posterior_on_bound": ("it presses on the end of a range", "widen that range if you can"),
    "separate_modes": ("separate sets of values fit the tests", "use `draws.csv`, not the means"),
    "components_dropped": ("part of the data was left unused", 'set `components = "auto"`'),
    "parameters_uninformed": (
        "the tests do not inform every parameter",
        "use it to predict, and report only the informed ones as measured",
    ),
    "parameters_confounded": (
        "some parameters are known only in combination",
        "take their values together from `draws.csv`, or predict with `osscal predict`",
    ),
    "hyperparameters_fixed": (
        "its intervals are somewhat too narrow",
        "ask for `--hyperparameters integrated` if their width matters",
    ),
    "few_effective_draws": ("its last digits are rough", "ask for more `--draws`"),
}
_HARMLESS = {"synthetic_tests", "runs_failed", "field_gaps", "sites_excluded", "torn_line"}
_HARMLESS |= {"runs_absent", "survivors_stopped", "edits_kept", "no_watchdog", "runs_set_aside"}


@dataclass(frozen=True)
class Verdict:
    level: Literal["yes", "care", "no"]
    sentence: str


def _first(table: dict[str, tuple[str, str]], codes: set[str]) -> str:
    found = (told for names, told in table.items() if codes.intersection(names.split()))
    return next((f"{cause}: {step}." for cause, step in found), "")


def judged(notices: Iterable[Notice]) -> Verdict:
    """A code that no table lists calls for care."""
    codes = {notice.code for notice in notices} - _HARMLESS
    if told := _first(_NOT_YET, codes):
        return Verdict("no", f"Do not rely on this answer yet, because {told}")
    if codes:
        told = _first(_WITH_CARE, codes) or "there are warnings: read them first."
        return Verdict("care", f"This answer can be used with care, because {told}")
    return Verdict(
        "yes",
        "This answer can be used: take the parameters from it, or predict with `osscal predict`.",
    )
