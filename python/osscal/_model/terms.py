"""The terms σ²·D·R·D whose sum is a block's covariance: the bias, the noise, and each error."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._study.data import KERNELS, MODEL, ErrorTerm
from .._study.expressions import evaluated, names_in
from .._support import Floats, InputError
from .._support.native import core
from .observations import Observations
from .variables import Variable

_ESTIMATED, _ONE = Variable("variance"), Variable("given")


@dataclass(frozen=True, eq=False)
class Term:
    """Arrays have an entry for each row of the block."""

    name: str
    variables: tuple[Variable, ...]  # θ for each column of x, and then σ²
    # D is the product of these three
    factor: Floats | None = None
    expression: str = ""  # of the tests' columns and MODEL
    from_runs: bool = False  # the scatter of a random simulator's runs
    # R is the identity, or `given`, or the kernel of x; and 0 between different levels
    x: Floats | None = None
    kernel: int = 0
    level: Floats = field(default_factory=partial(np.empty, 0))
    given: Floats = field(default_factory=partial(np.empty, (0, 0)))
    # From σ, and from √θ, to what the study would state under `sd` and `length`
    sd_unit: float = 1.0
    length_unit: float = 1.0

    @property
    def varies(self) -> bool:
        """With the parameters."""
        return self.from_runs or MODEL in names_in(self.expression)

    def scale(self, factor: Floats | None, values: Mapping[str, Floats], scatter: Floats) -> Floats:
        """D (B, G), or one row, at G places with this factor, these values and this scatter."""
        scale = np.atleast_2d(1.0 if factor is None else factor)
        if self.expression:
            scale = scale * evaluated(self.expression, values)
        if not np.isfinite(scale).all():
            at = np.broadcast_arrays(scale, *(values[n] for n in names_in(self.expression)))
            pairs = zip(names_in(self.expression), at[1:], strict=True)
            place = ", ".join(f"{n} = {own[~np.isfinite(at[0])][0]:.6g}" for n, own in pairs)
            raise InputError(
                f"the scale of {self.name!r}, {self.expression!r}, has no value at {place}; write "
                "one that holds wherever the simulator may go, for example with abs()"
            )
        return scale * scatter if self.from_runs else scale


def output_values(tests: Observations, scores: Floats) -> Floats:
    """Scores of a group of one output, in the user's units."""
    z = tests.basis.centre[0] + tests.basis.loadings[0, 0] * scores
    return np.asarray(np.exp(z) if tests.basis.logged else z)


def _in_scores(tests: Observations, term: Term, sd: Floats | None) -> Term:
    """The term on this component, with the stated `sd` of each row, or else an estimated one."""
    basis, y = tests.basis, output_values(tests, tests.y)
    has_model = MODEL in names_in(term.expression)
    if basis.logged and has_model:  # the error of a logarithm is the relative error
        term = replace(term, expression=f"({term.expression}) / {MODEL}")
    if sd is not None:
        stated = tests.per_unit * sd / (y if basis.logged and not has_model else 1.0)
        return replace(term, variables=(*term.variables, _ONE), factor=stated)
    # D has a mean square of 1, so that every estimated σ² is on the scale of the scores.
    factor, size = None, 1.0
    if term.expression:
        values = tests.data.columns_at(tests.test_of_row) | {MODEL: y}
        typical = np.broadcast_to(evaluated(term.expression, values), y.shape)
        size = float(np.sqrt(np.mean(np.nan_to_num(typical, posinf=0, neginf=0) ** 2))) or 1.0
        factor = np.full(len(y), 1 / size)
    variables = (*term.variables, _ESTIMATED)
    return replace(term, variables=variables, factor=factor, sd_unit=1 / (size * tests.per_unit))


def _length(positions: Floats, level: Floats) -> Variable:
    """The prior of a squared length, for positions that span 0 to 1. The tests can show one between
    their usual gap and their span, so three sds of its logarithm cover that."""
    order = np.lexsort((positions, level))
    gaps = np.diff(positions[order])[np.diff(level[order]) == 0]
    gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    return Variable("length", gap, 2 * max(-np.log(gap) / 3, 1.0))


def _error(tests: Observations, error: ErrorTerm) -> Term:
    rows, count = tests.test_of_row, len(tests.y)
    term = Term(error.name, (), expression=error.scale, from_runs=error.from_runs)
    if error.from_runs:
        return replace(term, variables=(_ONE,))
    if error.covariance is not None:
        given = np.ascontiguousarray(error.covariance[np.ix_(rows, rows)])
        return _in_scores(tests, replace(term, x=np.empty((count, 0)), given=given), np.ones(count))
    if error.level is not None:
        term = replace(term, x=np.empty((count, 0)), level=error.level[rows].astype(np.float64))
    if error.positions is not None:
        along = error.positions[rows]
        x = (along - along.min()) / (span := float(np.ptp(along)) or 1.0)
        length = _length(x, np.zeros(count) if error.level is None else term.level)
        if error.length is not None:
            length = Variable("given", (error.length / span) ** 2)
        term = replace(
            term, variables=(length,), x=x[:, None], kernel=core.EXPONENTIAL, length_unit=span
        )
    return _in_scores(tests, term, None if error.sd is None else error.sd[rows])


def terms_of(tests: Observations) -> list[Term]:
    """The bias, whose variance is a given 0 if the study has none; the noise; and the errors."""
    data, bias = tests.data, Term("bias", (Variable("given", 0.0),))
    if data.has_bias:
        x, kernel = tests.bias_places, KERNELS.index(data.discrepancy_kernel)
        theta = (Variable("theta"),) * x.shape[1]
        bias = Term("bias", theta, expression=data.discrepancy_scale, x=x, kernel=kernel)
        bias = _in_scores(tests, bias, None)
    noise = _in_scores(tests, Term("noise", ()), None)
    variables = (_ONE,) if tests.known_noise else noise.variables
    noise = replace(noise, variables=variables, factor=np.sqrt(tests.noise))
    return [bias, noise, *(_error(tests, each) for each in tests.errors)]
