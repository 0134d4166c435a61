"""Curves: five real studies with simulators from elsewhere, and the cost of many points.

    pip install spotpy libroadrunner pybamm       # and ngspice, from your system
    python bench/curves.py DATA [--only lynx_hare hymod bruno transistors battery growth]

DATA is the folder of the real studies. docs/validation.md holds the figures.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import curve_studies
import osscal
from measuring import publish, run_python, show, span, timed

BUDGETS = {"lynx_hare": 900, "hymod": 1000, "bruno": 1300}
BATTERY = {"budget": 150, "hyperparameters": "fixed", "draws": 1000}  # see "Limits" in the manual
LABELS = {
    "lynx_hare": "lynx and hare pelts (Hewitt 1921), against posteriordb",
    "hymod": "a year's river flow under HYMOD (the spotpy authors), with a drift",
    "bruno": "carotenoid cleavage (Bruno et al. 2016), with 13 parameters",
}
PARTS = (*BUDGETS, "transistors", "battery", "growth")


def described(result, seconds):
    codes = ", ".join(notice.code for notice in result.warnings) or "none"
    runs, state = result.rounds["runs"].iloc[-1], "settled" if result.settled else "not settled"
    return f"{runs} runs a site, {state}, {seconds:.0f} s; warnings: {codes}"


def publish_study(label, found):
    """From the runs, the shift and the error of an sd, at each seed."""
    runs, shifts, widths = np.transpose(found)
    row = [label, span(runs, ",.0f"), f"{shifts.max():.2f}", f"{widths.max():.0%}"]
    publish("real studies", ["study", "runs a site", "shift", "error of an sd"], [row])


def against_reference(data, name, seed):
    settings, simulator, known = getattr(curve_studies, name)(data)
    study, budget = osscal.Study(**settings), BUDGETS[name]
    result, seconds = timed(lambda: osscal.run(study, simulator, budget=budget, seed=seed))
    found, (mean, sd) = result.summary().loc[list(known)], np.array(list(known.values())).T
    shift, width = np.abs((found["mean"] - mean) / sd).max(), np.abs(found["sd"] / sd - 1).max()
    show(f"{name}, seed {seed}", f"{shift:.2f} sd, {width:.0%}; {described(result, seconds)}")
    if name == "hymod" and not seed:
        plain = osscal.Study(**settings | {"noise": None, "errors": None})
        found = timed(lambda: osscal.run(plain, simulator, budget=budget))
        show("hymod, with no term for the drift", described(*found))
    return result.rounds["runs"].iloc[-1], shift, width


def transistors(data):
    with tempfile.TemporaryDirectory() as folder:
        study = osscal.Study(**curve_studies.transistors(data, Path(folder)))
        result, seconds = timed(lambda: osscal.run(study, jobs=2))
    show("transistors", described(result, seconds))
    print(result.summary(), result.loo_summary(), sep="\n")


def battery(data):
    settings, simulator = curve_studies.battery(data)
    result, seconds = timed(lambda: osscal.run(osscal.Study(**settings), simulator, **BATTERY))
    points = result.loo_summary()["tests"].to_dict()
    show(f"battery, {len(result.study.sites)} curves, {points}", described(result, seconds))
    print(result.summary(), result.loo_summary(), sep="\n")

    study = osscal.Study(**settings, where=["crate <= 1"])
    result, seconds = timed(lambda: osscal.run(study, simulator, **BATTERY))
    show(f"battery up to 1C, {len(study.sites)} curves", described(result, seconds))
    held = pd.read_csv(settings["field"]).query("crate > 1")
    runs = osscal.simulate(study, osscal.design(study, sites=held), simulator)
    for bias in (True, False):
        table = result.predict(runs, sites=held, bias=bias, noise=True).query("output == 'V'")
        both = held.merge(table, on=["Tamb", "crate", "t"])
        both["square"] = (1000 * (both["V"] - both["mean"])) ** 2
        both["inside"] = both["V"].between(both["lower"], both["upper"])
        for rate, own in [*both.groupby("crate"), ("1.5C and 2", both)]:
            label = f"held out at {rate}C, {'with the bias' if bias else 'simulator alone'}"
            figure = f"{own['square'].mean() ** 0.5:.0f} mV; {own['inside'].mean():.0%} in the band"
            show(f"{label}, {len(own):,} points", figure)
            if rate == 1.5:
                label = f"a battery's miss at 1.5C, {'with' if bias else 'without'} the bias"
                show(label, figure.partition(";")[0], "real findings")


def many_points(points):
    """20 curves with a bias and a drift, from the study to its report."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, points)
    steps, tables = np.exp(-t[1] / 0.2), []

    def decay(x, t, a, k):
        return a * x * np.exp(-k * t)

    for x in np.linspace(1, 2, 20):
        drift = [rng.normal()]
        for step in rng.normal(size=points - 1):
            drift.append(steps * drift[-1] + np.sqrt(1 - steps**2) * step)
        y = decay(x, t, 2, 0.7) + 0.1 * np.sin(t + 2 * x) + 0.02 * np.array(drift)
        tables.append(pd.DataFrame({"x": x, "t": t, "y": y + 0.02 * rng.normal(size=points)}))
    study = osscal.Study(
        field=pd.concat(tables),
        inputs=["x"],
        along="t",
        outputs=["y"],
        parameters={"a": [1, 3], "k": [0.2, 1.5]},
        errors={"drift": {"along": "t"}},
    )
    result = osscal.run(study, decay)
    with tempfile.TemporaryDirectory() as folder:
        result.report(Path(folder, "report.html"))
    print(result.rounds["runs"].iloc[-1], "runs a site")


def growth():
    used = [run_python(__file__, ".", "--points", points) for points in (200, 2000)]
    for points, each in zip((200, 2000), used, strict=True):
        figure = f"{each.seconds:.0f} s, {each.peak_gb:.2f} GB, {each.output.strip()}"
        show(f"20 curves of {points:,} points, with the report", figure)
    show("ten times the points take", f"{used[1].seconds / used[0].seconds:.1f} times as long")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--points", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", osscal.CalibrationWarning)
    if arguments.points:
        return many_points(arguments.points)
    for name in arguments.only:
        if name in BUDGETS:
            found = [against_reference(arguments.data, name, s) for s in range(arguments.seeds)]
            publish_study(LABELS[name], found)
        if name in ("transistors", "battery"):
            globals()[name](arguments.data)
    return growth() if "growth" in arguments.only else None


if __name__ == "__main__":
    main()
