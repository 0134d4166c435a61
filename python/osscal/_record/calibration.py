"""All that a calibration consists of, as plain values: what is saved, and what reports read."""

from dataclasses import dataclass

from .._analysis.assessment.findings import Findings
from .._analysis.assessment.sentences import finding_notices
from .._analysis.prediction.components import Predictive
from .._analysis.rounds import Round
from .._emulators.emulated import EmulatedStudy, SavedFits
from .._inference.chains import Inference
from .._inference.multistart import Optima
from .._study.data import StudyData
from .._support import Notice


@dataclass(frozen=True)
class Seconds:
    read: float
    fit: float
    optimize: float
    sample: float
    assess: float

    def __str__(self) -> str:
        return ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in vars(self).items())


@dataclass(frozen=True, eq=False)
class Calibration:
    fitted: EmulatedStudy
    optima: Optima
    inference: Inference
    seconds: Seconds
    findings: Findings
    # None until a prediction has needed them
    trailing: SavedFits | None = None
    predictive: Predictive | None = None
    # Only from `osscal.run`
    rounds: tuple[Round, ...] = ()
    about_rounds: tuple[Notice, ...] = ()
    date: str = ""  # in ISO form; release 0.1.0 saved none

    @property
    def data(self) -> StudyData:
        return self.fitted.data

    @property
    def settled(self) -> bool | None:
        return self.rounds[-1].settled if self.rounds else None

    @property
    def notices(self) -> tuple[Notice, ...]:
        found = finding_notices(self.data, self.findings)
        if any(each.code == "rounds_stalled" for each in self.about_rounds):
            found = tuple(each for each in found if each.code != "more_runs_needed")
        found = self.about_rounds + self.inference.notices + found
        return found + self.fitted.notices + self.data.notices
