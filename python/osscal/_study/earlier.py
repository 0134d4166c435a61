"""`prior_from`: a study's prior, from an earlier result."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._support import Floats, InputError, Ints, Notice, listed
from .._support.saving import read_result
from .data import StudyData
from .inherited import Inherited
from .priors import Parameter, Prior

_MOST_OUTSIDE, _WORTH_SAYING = 0.05, 0.005  # of the earlier draws, beyond a new range
_NO_DRAWS = 0.001  # the share of a prior that a few thousand draws hardly show
_SAME_TESTS = 0.25  # of either study's measurements: a few rounded values may agree by chance


class Earlier(Protocol):
    """A calibration, which stands above the study."""

    @property
    def data(self) -> StudyData: ...

    def as_prior(self, later: Sequence[Parameter]) -> tuple[Inherited, Floats]:
        """For those of the `later` parameters that it has; and their draws, in the user's units."""


def read_earlier(source: Any) -> Earlier:
    try:
        is_path = isinstance(source, str | os.PathLike)
        found: Earlier = read_result(source) if is_path else source._sampled
    except AttributeError:
        raise InputError(
            f"prior_from takes a result, or the path of a saved one, not {type(source).__name__}"
        ) from None
    except InputError as error:
        raise InputError(f"prior_from: {error}") from None
    return found


def hashes_of_tests(data: StudyData) -> Ints:
    """Of each distinct measurement, with its inputs and position but whatever their names."""
    tests, inputs = data.tests, np.sort(data.sites.inputs, axis=1)
    row, column = np.nonzero(np.isfinite(tests.y))
    position = np.zeros(len(tests.y)) if tests.position is None else tests.position
    values = np.column_stack([tests.y[row, column], position[row], inputs[tests.site[row]]])
    found = pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False).to_numpy()
    return np.unique(found.view(np.int64))


def _refuse_unlike(old: Parameter, new: Parameter) -> None:
    if old.integer != new.integer:
        raise InputError(
            f"prior_from: {new.name!r} is a whole number in only one of the studies; make them "
            "agree"
        )
    if new.varies_by and not new.spread:
        raise InputError(
            f'prior_from: {new.name!r} has pooling = "none", so it has no centre to take the '
            "earlier posterior; pool it, or give it another name"
        )


def with_prior_from(data: StudyData, earlier: Earlier) -> tuple[StudyData, list[Notice]]:
    old = {earlier.data.parameters[k].name: k for k in earlier.data.hierarchy.centres}
    if not (shared := [each for each in data.parameters if each.name in old]):
        raise InputError(
            f"prior_from: the earlier result has the parameters {listed(old, 12)}, and this study "
            "has none of them; give those that they share the same names"
        )
    before = [earlier.data.parameters[old[each.name]] for each in shared]
    for pair in zip(before, shared, strict=True):
        _refuse_unlike(*pair)
    (inherited, draws), notices, own = earlier.as_prior(shared), [], {}
    for was, each, values in zip(before, shared, draws.T, strict=True):
        outside = float(np.mean((values < each.low) | (values > each.high)))
        said = (
            f"{outside:.1%} of the earlier posterior of {each.name!r} lies outside its range here, "
            f"[{each.low:g}, {each.high:g}]; widen that to hold {values.min():.6g} to "
            f"{values.max():.6g}"
        )
        if outside > _MOST_OUTSIDE:
            raise InputError(f"prior_from: {said}")
        notices += [Notice("prior_outside_range", f"{said}.")] * (outside > _WORTH_SAYING)
        # Its own prior now only says where it is possible.
        start, span = was.coding.start, was.coding.end - was.coding.start
        if each.integer:  # a normal's tail would reach whole values that the draws ruled out
            start, span = float(values.min()) - 0.5, float(np.ptp(values)) + 1
        own[each.name] = replace(each, family="uniform", shapes=(), loc=start, scale=span)
    tests = hashes_of_tests(data)
    if (both := np.isin(tests, inherited.tests).sum()) > _SAME_TESTS * min(
        len(tests), len(inherited.tests)
    ):
        message = (
            f"{both:,} of this study's {len(tests):,} distinct measurements are among those of the "
            "result under prior_from, so they count twice and intervals are too narrow. Leave them "
            "out of one study, or remove prior_from."
        )
        notices.append(Notice("tests_used_twice", message))
    parameters = tuple(own.get(each.name, each) for each in data.parameters)
    return replace(data, parameters=parameters, inherited=inherited), notices


def beyond_inherited(prior: Prior, draws: Floats) -> Iterator[Notice]:
    """Where the earlier result had no draws, the mixture only guesses at its posterior."""
    if prior.inherited:
        least = np.quantile(prior.joint_log_density(prior.typical), _NO_DRAWS)
        some = draws[:: max(len(draws) // 200, 1), : len(prior.parameters)]
        if np.median(prior.joint_log_density(some)) < least:
            yield Notice(
                "posterior_beyond_prior",
                f"These tests pull {listed(prior.inherited.names, 12)} to where the result under "
                "prior_from had next to no draws, so the two studies disagree, and the answer "
                "rests on a guess at that prior's tail. Look for what differs between them, or "
                "calibrate on all the tests together.",
            )
