"""All that a calibration consists of, as plain values: what is saved, and what reports read."""

from dataclasses import dataclass

from ._assessment.findings import Findings
from ._assessment.sentences import finding_notices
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
    assess: float = 0.0


@dataclass(frozen=True, eq=False)
class Calibration:
    fitted: Fitted
    optima: Optima
    inference: Inference
    seconds: Seconds
    # None until a prediction has needed them
    trailing: tuple[SiteFits, ...] | None = None
    predictive: Predictive | None = None
    # None in a file saved without them; a result then works them out when first needed
    findings: Findings | None = None

    @property
    def data(self) -> StudyData:
        return self.fitted.data

    @property
    def notices(self) -> tuple[Notice, ...]:
        found = () if self.findings is None else finding_notices(self.data, self.findings)
        return self.inference.notices + found + self.fitted.notices + self.data.notices
