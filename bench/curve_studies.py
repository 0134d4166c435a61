"""Five real studies of curves, each with a simulator from elsewhere and its table as it came.

Each function gives the study's settings, with any simulator that they lack, and any reference
means and sds.
"""

import os
from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate, stats


def _uniform(low, high):
    return {"range": [low, high], "prior": "uniform"}


def _log_uniform(low, high):
    return {"range": [low, high], "prior": "loguniform"}


def lynx_hare(data):
    """Hewitt's pelts (1921), with the priors and the reference draws of posteriordb."""

    def pelts(t, alpha, beta, gamma, delta, hare0, lynx0):
        def rates(logs, _):
            return alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma

        logs = integrate.odeint(rates, np.log([hare0, lynx0]), t, rtol=1e-9, mxstep=5000)
        return dict(zip(("hare", "lynx"), np.exp(logs.T), strict=True))

    rate = {"range": [0.05, 2.5], "prior": "normal", "mean": 1, "sd": 0.5, "scale": "log"}
    coupling = {"range": [0.002, 0.2], "prior": "normal", "mean": 0.05, "sd": 0.05, "scale": "log"}
    start = {"range": [1, 100], "prior": stats.lognorm(1, scale=10), "scale": "log"}
    names = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0")
    settings = {
        "field": data / "lynx_hare" / "field.csv",
        "along": "t",
        "long": {"name": "species", "value": "pelts"},
        "outputs": ["hare", "lynx"],
        "log_outputs": ["hare", "lynx"],
        "discrepancy": "none",
        "parameters": dict(zip(names, (rate, coupling, rate, coupling, start, start), strict=True)),
    }
    known = pd.read_csv(data / "lynx_hare" / "reference.csv", index_col=0)
    return settings, pelts, {name: tuple(known.loc[name, ["mean", "std"]]) for name in names}


def hymod(data):
    """spotpy's HYMOD, which reads its own copy of the weather."""
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    setup = spot_setup()

    def flow(cmax, bexp, alpha, Ks, Kq):
        values = setup.simulation([cmax, bexp, alpha, Ks, Kq])
        return {"Date": setup.date[366:], "Discharge": values}

    ranges = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1)}
    settings = {
        "field": data / "hymod" / "hymod_input.csv",
        "along": "Date",
        "where": ["'2013-01-01' <= Date < '2014-01-01'"],
        "outputs": ["Discharge"],
        "log_outputs": ["Discharge"],
        "discrepancy": "none",
        "noise": {"Discharge": 0},
        "errors": {"drift": {"along": "Date"}},
        "parameters": {n: _uniform(*r) for n, r in (ranges | {"Kq": (0.1, 0.99)}).items()},
    }
    known = {"cmax": (55, 10), "bexp": (0.145, 0.032), "alpha": (0.264, 0.048)}
    return settings, flow, known | {"Ks": (0.0403, 0.0066), "Kq": (0.674, 0.030)}


def bruno(data):
    """Bruno et al. (2016) under libRoadRunner. Each condition sets the model's values."""
    import roadrunner

    folder, species = data / "bruno", ("b10", "bcar", "bcry", "ohb10", "zea")
    model = roadrunner.RoadRunner(str(folder / "model_Bruno_JExpBot2016.xml"))
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = 1e-9, 1e-12
    path = folder / "experimentalCondition_Bruno_JExpBot2016.tsv"
    conditions = pd.read_csv(path, sep="\t", index_col=0, dtype=str).drop(columns="conditionName")
    rates = ("kb1", "kb2", "kc1", "kc2", "kc4", "k5")

    def carotenoids(simulationConditionId, time, **values):
        model.reset()
        for name, cell in conditions.loc[simulationConditionId].items():
            model[name.removeprefix("init_")] = values[cell] if cell in values else float(cell)
        for name in rates:
            model[name] = values[name]
        found = model.simulate(times=[0, *time], selections=list(species))[1:]
        return {f"o{name}": column for name, column in zip(species, found.T, strict=True)}

    starts = ("init_b10_1", "init_bcar1", "init_bcar2", "init_bcry_1", "init_ohb10_1", "init_zea_1")
    settings = {
        "field": folder / "measurementData_Bruno_JExpBot2016.tsv",
        "site": "simulationConditionId",
        "along": "time",
        "long": {"name": "observableId", "value": "measurement", "sd": "noiseParameters"},
        "outputs": [f"o{name}" for name in species],
        "discrepancy": "none",
        "parameters": dict.fromkeys(rates, _log_uniform(1e-4, 0.1))
        | dict.fromkeys((*starts, "szea"), _log_uniform(0.1, 100)),
    }
    known = {"kb1": (0.01663, 0.00054), "kb2": (0.00583, 0.0005), "kc1": (0.00168, 0.00013)}
    known |= {"kc2": (0.00693, 0.00044), "kc4": (0.006, 0.0011), "k5": (0.00307, 0.00026)}
    return settings, carotenoids, known | {"szea": (0.517, 0.025)}


def transistors(data, folder):
    """Six SkyWater devices, and the table that ngspice prints. The deck measures the current into
    its supply, which is minus the tests', so a copy in `folder` gains an ammeter."""
    deck = (data / "transistors" / "case.tmpl").read_text()
    (folder / "case.tmpl").write_text(deck.replace("vd d 0 0.1", "vs s 0 0.1\nvd s d 0"))
    return {
        "field": data / "transistors" / "field.csv",
        "inputs": ["VB"],
        "along": "VG",
        "where": ["VD == 0.1", "1.1 <= VG <= 1.8"],
        "outputs": ["ID"],
        "parameters": {
            "vto": _uniform(0.5, 1.0),
            "kp": _uniform(1e-4, 5e-4),
            "theta": _uniform(0, 1.5),
            "gamma": _uniform(0, 0.6),
        },
        "errors": {"gain": {"shared_by": "device", "scale": "model"}},
        "rename": {"v-sweep": "VG", "vd#branch": "ID"},
        "simulator": {
            "command": ["ngspice", "-b", "case.cir"],
            "templates": {"case.cir": folder / "case.tmpl"},
            "table": True,
        },
    }


@cache
def _cell():
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    given = {
        "Negative particle diffusivity [m2.s-1]": _diffusivity("negative"),
        "Positive particle diffusivity [m2.s-1]": _diffusivity("positive"),
        "Contact resistance [Ohm]": pybamm.InputParameter("contact"),
        "Total heat transfer coefficient [W.m-2.K-1]": pybamm.InputParameter("cooling"),
        "Current function [A]": pybamm.InputParameter("current"),
        "Ambient temperature [K]": pybamm.InputParameter("ambient"),
        "Initial temperature [K]": pybamm.InputParameter("ambient"),
        "Lower voltage cut-off [V]": 2.0,
    }
    values.update(given)
    model = pybamm.lithium_ion.SPMe({"thermal": "lumped", "contact resistance": "true"})
    return pybamm.Simulation(model, parameter_values=values)


def _diffusivity(name):
    import pybamm

    def arrhenius(_, kelvin):
        rate = pybamm.InputParameter("energy") / pybamm.constants.R * (1 / 298.15 - 1 / kelvin)
        return pybamm.InputParameter(name) * pybamm.exp(rate)

    return arrhenius


def discharge(Tamb, crate, t, **values):
    """It ends early where the cell reaches its cut-off."""
    inputs = values | {"current": 5 * crate, "ambient": 273.15 + Tamb}
    grid = np.linspace(0, t[-1], 300)
    found = _cell().solve([0, t[-1]], t_interp=grid, inputs=inputs)
    heat = found["Volume-averaged cell temperature [C]"].entries
    return {"t": found.t, "V": found["Voltage [V]"].entries, "Tcell": heat}


def battery(data):
    """Widanage's discharges of an LG M50 cell, and PyBaMM's SPMe."""
    settings = {
        "field": data / "battery" / "field.csv.gz",
        "inputs": ["Tamb", "crate"],
        "along": "t",
        "outputs": ["V", "Tcell"],
        "errors": {"drift": {"along": "t"}},
        "parameters": {
            "negative": _log_uniform(3e-15, 3e-13),
            "positive": _log_uniform(1e-15, 1e-13),
            "energy": _uniform(0, 6e4),
            "contact": _uniform(0, 0.03),
            "cooling": _log_uniform(5, 60),
        },
    }
    return settings, discharge
