"""All that a calibration consists of, as plain values: what is saved, and what reports read."""

from dataclasses import dataclass

from ._data import StudyData
from ._errors import Notice
from ._inference import Inference
from ._optimum import Optima
from ._prediction import Predictive
from ._surrogates import Fitted, SiteFits


@dataclass(frozen=True)
class Seconds:
    read: float
    fit: float
    optimize: float
    sample: float


@dataclass(frozen=True, eq=False)
class Calibration:
    fitted: Fitted
    optima: Optima
    inference: Inference
    seconds: Seconds
    # None until a prediction has needed them
    trailing: tuple[SiteFits, ...] | None = None
    predictive: Predictive | None = None

    @property
    def data(self) -> StudyData:
        return self.fitted.data

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self.inference.notices + self.fitted.notices + self.data.notices
