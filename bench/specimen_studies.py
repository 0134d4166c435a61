"""Real studies whose parameters vary between specimens: settings, simulators and references."""

import numpy as np

import curve_studies


def _log(low, high, **more):
    return {"range": [low, high], "prior": "loguniform", **more}


def _uniform(low, high, **more):
    return {"range": [low, high], "prior": "uniform", **more}


def oral_dose(dose, time, ke, ka, Cl):
    return dose * ke * ka * (np.exp(-ke * time) - np.exp(-ka * time)) / (Cl * (ka - ke))


def theophylline(data):
    """The references are of logarithms, as the spreads are already."""
    settings = {
        "field": data / "theophylline" / "field.csv",
        "inputs": ["dose"],
        "along": "time",
        "outputs": ["conc"],
        "parameters": {
            "ke": _log(0.01, 0.4),
            "ka": _log(0.02, 50, varies_by="subject"),
            "Cl": _log(0.005, 0.3, varies_by="subject"),
        },
        "discrepancy": "none",
    }
    known = {"ke": (-2.460, 0.052), "ka": (0.49, 0.25), "Cl": (-3.228, 0.069)}
    return settings, oral_dose, known | {"ka.spread": (0.81, 0.23), "Cl.spread": (0.200, 0.053)}


def line(x, x_sd, a, b, dx):
    return a + b * (x + x_sd * dx)


def pearson_york(data):
    error = {"range": [-4, 4], "prior": "normal", "mean": 0, "sd": 1}
    settings = {
        "field": data / "pearson_york" / "field.csv",
        "inputs": ["x", "x_sd"],
        "outputs": ["y"],
        "noise": {"y": "y_sd"},
        "parameters": {
            "a": _uniform(3, 8),
            "b": _uniform(-1, 0),
            "dx": error | {"varies_by": "test", "pooling": "none"},
        },
        "discrepancy": "none",
    }
    return settings, line, {"b": (-0.471, 0.056)}


def transistors(data, folder):
    settings = curve_studies.transistors(data, folder)
    for name in ("vto", "kp"):
        settings["parameters"][name]["varies_by"] = "device"
    return settings | {"errors": None}


def intensity(length_mm):
    """ΔK/12"""
    a = length_mm / 1000
    return 48.28 * np.sqrt(np.pi * a / np.cos(np.pi * a / 0.1524)) / 12


def paris_law(length_mm, c, m):
    """Cycles since a crack of 9 mm, by the midpoint rule between the measured lengths."""
    ends = np.append(9.0, length_mm)
    rates = np.exp(c) * intensity((ends[1:] + ends[:-1]) / 2) ** m
    return np.cumsum(np.diff(ends) / 1000 / rates, axis=-1)


def virkler(data):
    settings = {
        "field": data / "virkler" / "field.csv.gz",
        "along": "length_mm",
        "outputs": ["cycles"],
        "parameters": {
            "c": _uniform(-17, -15, varies_by="specimen"),
            "m": _uniform(2, 4.5, varies_by="specimen"),
        },
        "noise": {"cycles": 0},
        "errors": {"drift": {"along": "length_mm"}},
        "discrepancy": "none",
    }
    return settings, paris_law
