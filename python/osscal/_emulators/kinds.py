"""All that differs between the kinds of surrogate. Other modules ask for these, never which."""

from collections.abc import Callable
from dataclasses import dataclass

from .._study.data import Sites
from .coupled import Coupled, jointly
from .joint import JointFits, fit_joint
from .onsite import SiteFits, fit_on_site


@dataclass(frozen=True)
class Kind:
    name: str  # as the study's `emulator`
    fit: Callable[..., tuple[SiteFits | JointFits, ...]]
    is_correlated: bool  # its errors between sites: its variances are dense, and have no slopes
    is_local: bool  # it can have local fits, where runs crowd about the posterior
    # A component at any inputs, if one surrogate serves them all
    anywhere: Callable[..., Coupled] | None
    # For people
    brief: str
    method: str
    reach: str  # where one surrogate stands in for the simulator
    on_choosing: str = ""  # why `init` chose it, if that may be a mistake
    on_more_runs: str = ""  # what a follow-up needs


ON_SITE = Kind(
    "on-site",
    fit_on_site,
    is_correlated=False,
    is_local=True,
    anywhere=None,
    brief="on site",
    method="Huang and Gramacy's calibration with on-site surrogates",
    reach="At each site",
)
JOINT = Kind(
    "joint",
    fit_joint,
    is_correlated=True,
    is_local=False,
    anywhere=jointly,
    brief="one over inputs and parameters",
    method="Kennedy and O'Hagan's calibration, with one surrogate over inputs and parameters",
    reach="For all sites at once,",
    on_choosing="no run is at a tested setting; if they should be, check the units of the inputs",
    on_more_runs=(
        'Keep emulator = "joint" in the study file, so that the old runs are used with them.'
    ),
)


def kind_of(sites: Sites) -> Kind:
    return JOINT if sites.is_joint else ON_SITE
