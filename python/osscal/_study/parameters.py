"""A parameter's range and prior, from the way the user writes them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from .._support import InputError
from .._support.arguments import finite_number, is_list, mapping_of, name_of, one_of, refuse_unknown
from .priors import Fixed, Parameter

RESERVED = ("chain", "draw", "lp")
_SETTINGS = {"beta": ("a", "b"), "uniform": (), "loguniform": (), "normal": ("mean", "sd")}
_SCALES = ("linear", "log")
_MOST_WHOLE_VALUES = 100_000
_VARIATION, _POOLINGS = ("varies_by", "spread", "pooling"), ("partial", "none")

Range = tuple[float, float]
_Prior = tuple[str, tuple[float, ...], float, float]  # SciPy's family, shapes, loc and scale


def is_fixed(spec: object) -> bool:
    return isinstance(spec, Mapping) and "value" in spec


def parse_fixed(name: str, spec: object) -> Fixed:
    entries = mapping_of(spec, name)
    if others := [key for key in entries if key != "value"]:
        raise InputError(f"parameter {name!r} has a value, so it takes no {others[0]}; keep one")
    value = finite_number(entries["value"], f"the value of {name!r}")
    return Fixed(name, value, isinstance(entries["value"], Integral))


def parse_parameter(
    name: str, spec: object, default_range: Range | None = None, like: Parameter | None = None
) -> Parameter:
    """`spec` is [low, high], a table with `range` and `prior`, a frozen SciPy family, or None.

    Without a range of its own, a frozen family of finite support has that support as its range,
    and any other prior has `default_range`. The scale, wholeness and variation of `like` are kept.
    """
    if name in RESERVED:
        raise InputError(
            f"a parameter cannot be called {name!r}, which is a column of the draws; "
            "give it another name under rename"
        )
    try:
        entries = _entries(spec)
        low, high = _range(entries, default_range)
        integer = _integer(entries.pop("integer", bool(like and like.integer)), low, high)
        scale = entries.pop("scale", like and _SCALES[like.log])
        variation = {key: entries.pop(key) for key in _VARIATION if key in entries}
        prior = _prior(entries, low - integer / 2, high + integer / 2)
        parameter = Parameter(name, low, high, *prior, _is_log(scale, prior[0], low), integer)
        parameter = _varying(parameter, variation, like)
        if like and (like.log, like.integer) != (parameter.log, integer):
            raise InputError("scale and integer shape the surrogates; change them in the study")
        with np.errstate(all="ignore"):
            if not parameter.mass > 1e-300:
                raise InputError(
                    f"its prior has no mass in the range [{low:g}, {high:g}]; "
                    "give both in the parameter's own units"
                )
    except InputError as error:
        raise InputError(f"parameter {name!r}: {error}") from None
    return parameter


def varies_by(name: str, spec: object) -> str:
    """The column, or "" for a parameter that all the tests share."""
    given = spec.get("varies_by") if isinstance(spec, Mapping) else None
    return "" if given is None else name_of(given, f"varies_by of parameter {name!r}")


def _varying(parameter: Parameter, given: dict[str, Any], like: Parameter | None) -> Parameter:
    given = {key: value for key, value in given.items() if value is not None}
    column = varies_by(parameter.name, given) or (like.varies_by if like else "")
    if not column and given:
        raise InputError(
            f"{next(iter(given))} needs the column that tells specimens apart, under varies_by"
        )
    if not column:
        return parameter
    was_pooled = not like or like.spread is not None
    is_pooled = one_of("pooling", given.get("pooling", _POOLINGS[not was_pooled]), _POOLINGS)
    if like and (like.varies_by, was_pooled) != (column, is_pooled != "none"):
        raise InputError("varies_by and pooling shape the model; change them in the study")
    if is_pooled == "none":
        if "spread" in given:
            raise InputError('with pooling = "none" each value has the prior itself; remove spread')
        return replace(parameter, varies_by=column)
    is_stated = like and like.spread != like.coding.span / 4
    usual = like.spread if like and is_stated else parameter.coding.span / 4
    if not (spread := finite_number(given.get("spread", usual), "spread")) > 0:
        raise InputError(f"spread must be above 0, not {spread:g}; if none vary, remove varies_by")
    return replace(parameter, varies_by=column, spread=spread)


def _integer(given: object, low: float, high: float) -> bool:
    if not isinstance(given, bool):
        raise InputError(f"integer must be true or false, not {given!r}")
    if given and (low % 1 or high % 1):
        raise InputError(
            f"it is an integer, so its range needs whole ends, not [{low:g}, {high:g}]"
        )
    if given and high - low > _MOST_WHOLE_VALUES:
        raise InputError(f"it has over {_MOST_WHOLE_VALUES:,} values; take it as continuous")
    return given


def _is_log(scale: object, family: str, low: float) -> bool:
    if scale is None:
        return family in ("loguniform", "reciprocal") and low > 0
    if one_of("scale", scale, _SCALES) == "log" and low <= 0:
        raise InputError(f"a log scale needs a range above zero, not from {low:g}")
    return scale == "log"


def _is_frozen(prior: object) -> bool:
    return isinstance(getattr(prior, "dist", None), stats.rv_continuous)


def _entries(spec: object) -> dict[str, Any]:
    if spec is None or isinstance(spec, Mapping):
        return mapping_of(spec, "its table")
    if _is_frozen(spec):
        return {"prior": spec}
    if is_list(spec):
        return {"range": spec}
    raise InputError(
        f"expected [low, high], a table with range and prior, or a frozen continuous "
        f"scipy.stats family, not {spec!r}"
    )


def _range(entries: dict[str, Any], default: Range | None) -> Range:
    keys = "range", "prior", "a", "b", "mean", "sd", "scale", "integer", "value", *_VARIATION
    refuse_unknown(entries, keys, "key")
    given = entries.get("range")
    if given is None and _is_frozen(entries.get("prior")):
        _frozen_prior(entries["prior"])
        support = entries["prior"].support()
        given = support if np.isfinite(support).all() else None
    if given is None:
        given = default
    if given is None:
        raise InputError("it has no finite range; add range = [low, high]")
    ends = list(given) if is_list(given) else []
    if len(ends) != 2:
        raise InputError(f"its range must be [low, high], not {given!r}")
    low, high = (finite_number(end, "each end of its range") for end in ends)
    if not 0 < high - low < math.inf:
        raise InputError(f"its range is [{low:g}, {high:g}]; give [low, high] with low below high")
    return low, high


def _prior(entries: dict[str, Any], low: float, high: float) -> _Prior:
    prior = entries.get("prior", "beta")
    given = [key for key in entries if key not in ("range", "prior")]
    if not isinstance(prior, str):
        if given:
            raise InputError(f"{given[0]!r} does not apply to a SciPy prior; remove it")
        return _frozen_prior(prior)
    refuse_unknown([prior], _SETTINGS, "prior")
    if prior == "beta" and not given:
        return "beta", (2.0, 2.0), low, high - low
    if set(given) != set(_SETTINGS[prior]):
        takes = " and ".join(_SETTINGS[prior]) or "only a range"
        raise InputError(
            f"prior = {prior!r} takes {takes}, and got {', '.join(given) or 'neither'}"
        )
    value = {key: finite_number(entries[key], key) for key in given}
    for key in given:
        if key != "mean" and value[key] <= 0:
            raise InputError(f"{key} must be positive, not {value[key]:g}")
    if prior == "normal":
        return "norm", (), value["mean"], value["sd"]
    if prior == "loguniform":
        if low <= 0:
            raise InputError("a loguniform prior needs a range above zero")
        return "loguniform", (low, high), 0.0, 1.0
    return prior, tuple(value[key] for key in _SETTINGS[prior]), low, high - low


def _frozen_prior(prior: Any) -> _Prior:
    """Only a family that SciPy knows by name can be saved, and loaded without running code."""
    family = str(prior.dist.name) if _is_frozen(prior) else ""
    if not family or type(getattr(stats, family, None)) is not type(prior.dist):
        raise InputError(
            "its prior must be a name, or a frozen continuous family of scipy.stats such as "
            f"scipy.stats.gamma(2, scale=3), not a {type(prior).__name__}"
        )
    shapes = (getattr(stats, family).shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], prior.args, strict=False)) | prior.kwds
    value = {key: _scalar(entry, key) for key, entry in ({"loc": 0, "scale": 1} | given).items()}
    if np.isnan(prior.support()).any():
        raise InputError(f"scipy.stats.{family} is not defined for {given}; correct its arguments")
    return family, tuple(value[key] for key in shapes), value["loc"], value["scale"]


def _scalar(value: Any, key: str) -> float:
    """A shape may be infinite, as in a normal truncated on one side."""
    if np.ndim(value):
        raise InputError(f"its prior's {key} must be one number, not an array")
    return float(value)
