"""From the optima to checked chains."""

import numpy as np

from ..._model.influence import emulator_errors
from ..._model.variables import Nodes
from ..._support import Floats
from ..._support.resources import NOMINAL_FLOPS
from ..chains import Inference, SamplingPlan, treatment_notices
from ..direct import failure_notices
from ..integration.joint import Snapshot
from ..integration.nodes import condensed
from ..multistart import Optima
from ..sampling.diagnostics import LARGEST_RHAT, convergence_notices, diagnose
from .chains import SpecimenChains
from .density import JointDensity, Rows
from .notices import bound_notices, rival_notices
from .optimum import Peak
from .stretches import FEWEST_CHAINS, MOVES, STRETCH, Simulator, Stretches, most_calls

_REFITS = (16, 40, 80, 140)  # the sweeps of the warm-up after which the reference is fitted again
_LONGEST = 500  # slow chains double their warm-up until it has so many
_SETTLING = 30  # sweeps, in which the step suits itself to the last fit
NEGLIGIBLE = 0.2  # error of the log-likelihood, under which the surrogates' variances are held
_JOINT_DRAWS = 64
# The chains go on, and are thinned, while their draws are worth under this share of their number.
_LEAST_WORTH, _MOST_THINNING, _MOST_SECONDS = 0.25, 8, 60.0  # nominal
_CALL = 5e-4  # seconds of Python, for a block's slopes


def surrogates_error(density: JointDensity, points: Floats, rows: Rows) -> float:
    """The sd of the error that they expect in the log-likelihood, over these points."""
    resources, total = density.resources, 0.0
    for model, own in zip(density.models, rows, strict=True):
        nodes = Nodes(np.median(own, axis=0)[None], np.zeros(1))
        total += emulator_errors(model, nodes, model.moments(points, resources), resources)[1]
    return float(np.sqrt(total))


def _suited(density: JointDensity, points: Floats, rows: Rows) -> JointDensity:
    """Where specimens share an on-site surrogate its errors are taken as independent, so they could
    pass for differences between them, and draw the chains to wherever runs are few. Then, as with
    local fits, the variances are held."""
    frozen, model, site = density.frozen_at(points), density.models[0], density.hierarchy.units.site
    may_vary = model.has_dense_errors or (np.diff(site).all() and not model.regions)
    matters = may_vary and surrogates_error(density, points, rows) > NEGLIGIBLE
    return frozen.exactly() if matters else frozen


def _seconds(chains: SpecimenChains, sweeps: int) -> float:
    """Nominal."""
    models, is_exact = chains.density.models, chains.density.is_exact
    flops = sum(2 * m.flops + (m.cost.variance if is_exact else m.cost.mean) for m in models)
    return (
        sweeps
        * (chains.leaps + MOVES)
        * (len(chains.t) * flops / NOMINAL_FLOPS + _CALL * len(models))
    )


def _warmed_up(peak: Peak, plan: SamplingPlan, rng: np.random.Generator) -> SpecimenChains:
    density, integrate = peak.density, plan.hyperparameters == "integrated"
    first = _suited(density, peak.draws(rng, 8), peak.rows)
    chains = SpecimenChains(peak, first, max(plan.chains, FEWEST_CHAINS), integrate, rng)
    done, ends = 0, list(_REFITS)
    for end in ends:
        for _ in range(done, end):
            density.resources.report("Warming up", done := done + 1, ends[-1] + _SETTLING)
            chains.sweep(rng, adapt=True)
        chains.replace_stragglers()
        chains.refit(_suited(density, *chains.recent(24)))
        is_slow = end == ends[-1] and chains.worth < _LEAST_WORTH / 2
        if is_slow and _seconds(chains, end) < _MOST_SECONDS / 4 and end < _LONGEST:
            ends.append(2 * end)
    for _ in range(_SETTLING):
        density.resources.report("Warming up", done := done + 1, ends[-1] + _SETTLING)
        chains.sweep(rng, adapt=True)
    return chains


def infer_specimens(
    density: JointDensity, optima: Optima, plan: SamplingPlan, simulator: Simulator | None = None
) -> tuple[Inference, Snapshot]:
    """Also joint draws of the points and the hyperparameters."""
    h, models, resources = density.hierarchy, density.models, density.resources
    rng = np.random.default_rng([plan.seed, 1])
    asked, plan = plan.hyperparameters, plan.resolved(models)
    chains = _warmed_up(Peak.at(density, optima.points[0], optima.hyperparameters[0]), plan, rng)
    judge = simulator or Simulator(models, chains.by_surrogates, lambda _, work: work())
    stretches, length, thinning = Stretches(chains, judge, plan.seed), plan.draws // plan.chains, 1
    if simulator:  # from the surrogates' posterior to its own
        stretches.more(STRETCH, 1)
    states = stretches.more(length, 1)
    while True:
        t, rows, heights = stretches.unpacked(states[:, : plan.chains].transpose(1, 0, 2))
        points = chains.walls.points(t.reshape(plan.draws, -1)).reshape(t.shape)
        rhat, ess = diagnose(points)
        is_poor = ess[h.reported].min() < _LEAST_WORTH * plan.draws
        is_poor |= plan.draws * _LEAST_WORTH >= 1000 and rhat[h.reported].max() > LARGEST_RHAT
        has_room = stretches.evaluations + most_calls(plan, thinning) <= judge.room
        has_room &= (
            thinning < _MOST_THINNING and _seconds(chains, thinning * length) < _MOST_SECONDS
        )
        if not (is_poor and has_room):
            break
        kept, thinning = states[::-2][::-1], 2 * thinning
        states = (
            np.concatenate([kept, stretches.more(length - len(kept), thinning)])
            if length > 1
            else kept
        )

    some = np.unique(np.arange(_JOINT_DRAWS) * plan.draws // _JOINT_DRAWS)
    u, rows = points.reshape(plan.draws, -1), [own.reshape(plan.draws, -1)[some] for own in rows]
    joint = Snapshot(u[some], rows, [each.moments(u[some], resources) for each in models])
    nodes = []
    for model, own, at in zip(models, rows, joint.moments, strict=True):
        every = Nodes(own := np.unique(own, axis=0), np.zeros(len(own)))
        frozen = at.frozen(at.averaged().variance)
        nodes.append(
            condensed(own, model.by_node(every, frozen, resources)) if len(own) > 1 else every
        )
    names = [each.name for each in h.described(h.reported)]
    notices = convergence_notices(names, rhat[h.reported], ess[h.reported])
    notices += (*rival_notices(h, optima, u), *bound_notices(h, u))
    notices += failure_notices(stretches.failures / stretches.evaluations)
    if plan.hyperparameters == "fixed":
        notices += tuple(treatment_notices(h.prior, models, asked, None))
    drawn = points, heights, optima.points[0], rhat, ess
    return Inference(plan, tuple(nodes), *drawn, stretches.evaluations, notices), joint
