"""The registry of warnings in warnings.toml, and what they make of an answer together."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from .errors import Notice

_OPENINGS = {
    "no": "Do not rely on this answer yet, because ",
    "care": "This answer can be used with care, because ",
    "yes": "This answer can be used",
}


@dataclass(frozen=True)
class Verdict:
    level: Literal["yes", "care", "no"]
    cause: str
    step: str

    @property
    def sentence(self) -> str:
        return f"{_OPENINGS[self.level]}{self.cause}: {self.step}."


@cache
def registry() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("warnings.toml").read_text(encoding="utf-8"))


def judged(notices: Iterable[Notice]) -> Verdict:
    """The gravest of their verdicts. A code of a later release calls for care."""
    sections, verdicts = registry()["sections"].values(), registry()["verdicts"]
    known = {code: entry["verdict"] for each in sections for code, entry in each["codes"].items()}
    found = {"harmless", *(known.get(notice.code, "doubt") for notice in notices)}
    gravest = next(verdicts[name] for name in verdicts if name in found)
    step = gravest["step"]
    if gravest.get("of_bound") and "bound" in found:
        step = f"widen the range that it presses on, or if you cannot, {step}"
    return Verdict(gravest["level"], gravest["cause"], step)
