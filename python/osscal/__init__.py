"""Calibrate simulators against physical tests with on-site surrogates."""

from ._assessment.assessment import Assessment
from ._calibrate import calibrate, sample
from ._campaign import simulate
from ._comparison import Comparison, compare
from ._design import design
from ._errors import CalibrationWarning, InputError, Notice, NumericalError, OsscalError
from ._gp import GP
from ._result import Result, load
from ._stages import Optimum, Surrogates, fit, optimize
from ._study import Study
from ._version import VERSION

__version__ = VERSION

__all__ = [
    "GP",
    "Assessment",
    "CalibrationWarning",
    "Comparison",
    "InputError",
    "Notice",
    "NumericalError",
    "Optimum",
    "OsscalError",
    "Result",
    "Study",
    "Surrogates",
    "calibrate",
    "compare",
    "design",
    "fit",
    "load",
    "optimize",
    "sample",
    "simulate",
]
