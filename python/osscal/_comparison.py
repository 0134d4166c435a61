"""The paper's comparisons: levels of pooling, priors, and the model with no discrepancy."""

from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from ._arguments import instance_of, one_of, whole_number
from ._atomic import PathLike
from ._calibrate import run_plan
from ._data import Group
from ._errors import InputError
from ._inference import SamplingPlan
from ._result import Result
from ._stages import Surrogates, fit, optimize
from ._study import Study
from ._summary import mean_and_sd
from ._variants import with_outputs

LEVELS = ("groups", "outputs")
PRIORS = ("regular", "weak", "prescient", "uniform")
JOINT = "joint"


class Comparison:
    """Results side by side, under their labels. `osscal.compare` makes the paper's sets."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        if not results:
            raise InputError("a comparison needs at least one result")
        for label, result in results.items():
            instance_of(f"result {label!r}", result, Result, "osscal.calibrate")
        self._results = dict(results)

    @property
    def results(self) -> Mapping[str, Result]:
        return MappingProxyType(self._results)

    def summary(self) -> pd.DataFrame:
        """Each result's `summary()`, indexed by analysis and parameter."""
        tables = {label: result.summary() for label, result in self._results.items()}
        return pd.concat(tables, names=["analysis"])

    def loo_summary(self, **options: Any) -> pd.DataFrame:
        """Each result's `loo_summary(**options)`, indexed by analysis and output."""
        tables = {label: result.loo_summary(**options) for label, result in self._results.items()}
        return pd.concat(tables, names=["analysis"])

    def _means(self) -> pd.DataFrame:
        rows = {label: mean_and_sd(result._sampled) for label, result in self._results.items()}
        return pd.DataFrame(rows).T

    def __repr__(self) -> str:
        return f"Posterior mean ± sd\n{self._means().to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>Posterior mean ± sd</p>{self._means().to_html()}"


def _named_prior(name: str, result: Result) -> dict[str, object]:
    """The prescient prior leans to the half of each range that holds the posterior mean, and the
    weak one away from it."""
    one_of("a named prior", name, PRIORS)
    means = result._sampled.inference.pooled.mean(axis=0)
    priors: dict[str, object] = {}
    for parameter, mean in zip(result.study.parameters, means, strict=True):
        towards = (2.5, 1.5) if mean > 0.5 else (1.5, 2.5)
        shapes = {"regular": (2, 2), "uniform": (1, 1), "prescient": towards, "weak": towards[::-1]}
        priors[parameter] = {"prior": "beta", "a": shapes[name][0], "b": shapes[name][1]}
    return priors


def _as_list(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _outputs_alone(
    surrogates: Surrogates, options: dict[str, Any]
) -> Iterator[tuple[str, Surrogates]]:
    data = surrogates._fitted.data
    for group in data.groups:
        for column in group.columns:
            name = data.outputs[column]
            if len(group.columns) == 1:
                yield name, surrogates.variant(groups=[group.name])
            else:
                alone = with_outputs(data, [Group(name, (column,))])
                yield name, fit(Study._from_data(alone), **options)


def compare(
    result: Result,
    *,
    levels: Iterable[str] = (),
    priors: Iterable[str] | Mapping[str, str | Mapping[str, object]] = (),
    no_discrepancy: bool = False,
    draws: int | None = None,
    starts: int | None = None,
    executor: object = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Calibrate again in other ways, beside `result` as "joint". Surrogates are reused.

    Args:
        levels: "groups" for each group alone, and "outputs" for each output alone. An output that
            shares a group needs surrogates of its own, and only those are fitted.
        priors: Any of "regular", "weak", "prescient" and "uniform"; or, under labels of your own,
            priors for some of the parameters, written as in `Study`.
        no_discrepancy: Also calibrate with no bias term.
        draws, starts: By default as for `result`, whose sampler and seed are kept too.
    """
    instance_of("result", result, Result, "osscal.calibrate or osscal.load")
    base, whole = result.surrogates, result._sampled
    wanted = [one_of("a level", level, LEVELS) for level in _as_list(levels)]
    given = priors if isinstance(priors, Mapping) else {name: name for name in _as_list(priors)}
    plan = whole.inference.plan
    if draws is not None:
        plan = SamplingPlan.checked(
            draws=draws,
            chains=None,
            sampler=plan.sampler,
            hyperparameters=plan.hyperparameters,
            seed=plan.seed,
        )
    count = len(whole.optima.start) if starts is None else whole_number("starts", starts, 1)

    variants: dict[str, Surrogates] = {}
    if "groups" in wanted:
        variants |= {f"group {g.name}": base.variant(groups=[g.name]) for g in whole.data.groups}
    for label, prior in given.items():
        specification = _named_prior(prior, result) if isinstance(prior, str) else prior
        variants[f"prior {label}"] = base.variant(priors=specification)
    if no_discrepancy:
        variants["no discrepancy"] = base.variant(discrepancy="none")
    if not variants and not wanted:
        raise InputError("nothing to compare: ask for levels, priors or no discrepancy")
    threads = result._threads
    if "outputs" in wanted:
        options = {
            "executor": executor,
            "checkpoint": checkpoint,
            "threads": threads,
            "progress": progress,
        }
        variants |= {f"output {name}": own for name, own in _outputs_alone(base, options)}

    results = {JOINT: result}
    for label, own in variants.items():
        if own._fingerprint == base._fingerprint and plan == whole.inference.plan:
            results[label] = result
        else:
            optimum = optimize(
                own, starts=count, seed=plan.seed, threads=threads, progress=progress
            )
            results[label] = run_plan(own, optimum, plan, threads, result._memory_gb, progress)
        own._release()
    return Comparison(results)
