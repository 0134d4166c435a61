"""Where the classes that release 0.1.0's pickles name have gone.

Later pickles hold the saved format and name only public classes, so this table never grows.
"""

import importlib
import sys
from types import ModuleType

# The old module, the class's name in it, and its module now. "Old:New" is a class since renamed.
_MOVED = [
    ("_assessment.assessment", "Assessment Section", "_analysis.assessment.assessment"),
    ("_assessment.conflict", "Agreement", "_analysis.assessment.conflict"),
    ("_assessment.findings", "Findings", "_analysis.assessment.findings"),
    ("_assessment.learning", "Learning Pile Ridge", "_analysis.assessment.learning"),
    ("_assessment.share", "SurrogateShare", "_analysis.assessment.share"),
    ("_assessment.sobol", "Sensitivity", "_analysis.assessment.sobol"),
    ("_basis", "Basis Component", "_emulators.basis"),
    ("_calibration", "Calibration Seconds", "_record.calibration"),
    ("_data", "Group Input Sites StudyData Tests", "_study.data"),
    ("_errors", "CalibrationWarning InputError Notice", "_support.errors"),
    ("_errors", "NumericalError OsscalError", "_support.errors"),
    ("_inference", "Inference SamplingPlan", "_inference.chains"),
    ("_optimum", "Optima", "_inference.multistart"),
    ("_posterior", "Nodes", "_model.variables"),
    ("_prediction.components", "ComponentDraws", "_emulators.protocol"),
    ("_prediction.components", "Predictive", "_analysis.prediction.components"),
    ("_priors", "Parameter", "_study.priors"),
    ("_surrogates", "Fitted:EmulatedStudy", "_emulators.emulated"),
    ("_surrogates", "SiteFits", "_emulators.onsite"),
    ("_tables.header", "MissingColumn", "_study.tables.header"),
]


def restore_old_names() -> None:
    for old, names, new in _MOVED:
        module = sys.modules.setdefault(f"osscal.{old}", ModuleType(f"osscal.{old}"))
        for name in names.split():
            then, _, now = name.partition(":")
            setattr(module, then, getattr(importlib.import_module(f"osscal.{new}"), now or then))
