"""Random regressions on wide ranges, each with its own posterior by a sampler that is not osscal's.

Every parameter is log-uniform over one to ten decades, placed at random about its true value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

TURN = 7.0  # no change of sign and no exchange leads from one side of it to the other
# Each model, its inputs' span, the spans of its true values, and what makes a mirror peak: two
# parameters that can swap, or one that is reflected in TURN
FAMILIES = {
    "decay": (lambda x, a, b: b * np.exp(-a * x), (0.1, 3), [(0.3, 2), (0.5, 5)], None),
    "growth": (lambda x, a, b: b * np.exp(a * x), (0.1, 3), [(0.3, 1.5), (0.5, 5)], None),
    "power": (lambda x, a, b: b * x**a, (0.3, 3), [(0.5, 3), (0.5, 5)], None),
    "saturation": (lambda x, a, b: b * x / (a + x), (0.1, 8), [(0.3, 3), (0.5, 5)], None),
    "two rates": (
        lambda x, a, b: np.exp(-a * x) + np.exp(-b * x),
        (0.05, 4),
        [(0.2, 0.6), (1.5, 5)],
        (0, 1),
    ),
    "chain": (
        lambda x, a, b, c: c * (np.exp(-a * x) - np.exp(-b * x)) * a * b / (b - a + 1e-300),
        (0.1, 8),
        [(0.2, 0.6), (1.5, 4), (1, 5)],
        (0, 1),
    ),
    "detuning": (
        lambda x, a, b: b / (1 + x * (a / TURN + TURN / a) / 4),
        (0.1, 8),
        [(13, 42), (0.5, 5)],
        (0,),
    ),
    "Hill": (
        lambda x, a, b, c: c / (1 + (a / x) ** b),
        (0.1, 8),
        [(0.5, 2), (1, 3), (0.5, 5)],
        None,
    ),
    "Arrhenius": (
        lambda x, a, b, c: c + b * np.exp(-a / x),
        (0.3, 6),
        [(0.8, 3), (2, 8), (0.3, 1)],
        None,
    ),
}
PARTICLES, MOVES = 6000, 25


@dataclass
class Problem:
    """Parameters are coded to the unit cube by their logarithms."""

    family: str
    x: np.ndarray
    y: np.ndarray
    ranges: np.ndarray  # (p, 2)
    noise: float | None  # if it is known
    edge: tuple[int, float, float] | None  # it fails where sign·(log value − limit) > 0

    @property
    def names(self):
        return list("abc"[: len(self.ranges)])

    def simulator(self, x, **values):
        columns = [values[name] for name in self.names]
        with np.errstate(all="ignore"):
            y = FAMILIES[self.family][0](x, *columns)
        if self.edge:
            k, sign, limit = self.edge
            y = np.where(sign * (np.log(columns[k]) - limit) > 0, np.nan, y)
        return y

    def settings(self):
        priors = ({"range": list(own), "prior": "loguniform"} for own in self.ranges)
        return {
            "field": {"x": self.x, "y": self.y},
            "inputs": ["x"],
            "outputs": ["y"],
            "parameters": dict(zip(self.names, priors, strict=True)),
            "discrepancy": "none",
            "noise": self.noise and {"y": self.noise},
        }

    def log_likelihood(self, logs):
        """An unknown noise has a flat prior, and is integrated out."""
        values = dict(zip(self.names, np.exp(logs.T[..., None]), strict=True))
        with np.errstate(all="ignore"):
            squares = ((self.simulator(self.x, **values) - self.y) ** 2).sum(axis=1)
            found = (
                -squares / self.noise**2 / 2
                if self.noise
                else -np.log(squares) * (len(self.x) - 1) / 2
            )
        low, high = np.log(self.ranges.T)
        is_inside = ((logs > low) & (logs < high)).all(axis=1) & np.isfinite(found)
        return np.where(is_inside, found, -np.inf)

    def folded(self, logs):
        """With mirror peaks laid on each other."""
        if pair := FAMILIES[self.family][3]:
            logs, own = logs.copy(), logs[:, pair]
            logs[:, pair] = (
                np.sort(own, axis=1) if pair[1:] else np.maximum(own, 2 * np.log(TURN) - own)
            )
        return logs

    def reference(self, rng):
        """Logarithms, folded: tempering with ter Braak's differential-evolution moves."""
        logs = self.folded(rng.uniform(*np.log(self.ranges.T), (4 * PARTICLES, len(self.ranges))))
        values, power = self.log_likelihood(logs), 0.0
        logs, values = logs[np.isfinite(values)], values[np.isfinite(values)]
        while power < 1:
            drops = values - values.max()

            def excess(log_step, drops=drops):
                weights = np.exp(np.exp(log_step) * drops)
                return weights.sum() ** 2 / (weights**2).sum() / len(drops) - 0.6

            most = np.log(1 - power)
            step = np.exp(most if excess(most) > 0 else optimize.brentq(excess, -745, most))
            power = 1.0 if excess(most) > 0 else power + step
            weights = np.exp(step * (values - values.max()))
            kept = rng.choice(len(logs), PARTICLES, p=weights / weights.sum())
            logs, values = logs[kept], values[kept]
            for _ in range(MOVES * (4 if power == 1 else 1)):
                sizes = np.exp(rng.uniform(np.log(0.01), 0.2, (PARTICLES, 1)))
                trial = logs + sizes * np.subtract(
                    *logs[rng.integers(PARTICLES, size=(2, PARTICLES))]
                )
                there = self.log_likelihood(trial)
                there[(self.folded(trial) != trial).any(axis=1)] = -np.inf
                moved = power * (there - values) > -rng.standard_exponential(PARTICLES)
                logs[moved], values[moved] = trial[moved], there[moved]
        return logs


def draw_problem(seed):
    rng = np.random.default_rng([22, seed])
    family = list(FAMILIES)[seed % len(FAMILIES)]
    model, span, typical, pair = FAMILIES[family]
    truth = np.exp(rng.uniform(*np.log(typical).T))
    decades = rng.uniform(1, 10, len(truth))
    low = np.log10(truth) - decades * rng.uniform(0.1, 0.9, len(truth))
    if pair:  # one range holds both
        logs = np.log10(truth[pair,] if pair[1:] else [truth[0], TURN**2 / truth[0]])
        gap = np.ptp(logs)
        decades[pair,] = max(decades[0], gap + 0.5)
        low[pair,] = logs.min() - (decades[0] - gap) * rng.uniform(0.1, 0.9)
    ranges = 10 ** np.column_stack([low, low + decades])
    x = np.geomspace(*span, rng.integers(10, 21))
    sd = model(x, *truth).std() * 10 ** rng.uniform(-4, -1.3)
    y, edge = model(x, *truth) + sd * rng.standard_normal(len(x)), None
    if rng.random() < 0.4 and len(truth) > len(pair or ()):
        k, sign = len(truth) - 1 if pair else rng.integers(len(truth)), rng.choice([-1, 1])
        edge = k, sign, np.log(truth[k]) + sign * 10 ** rng.uniform(-1.5, 0.3)
    return Problem(family, x, y, ranges, sd if rng.random() < 0.5 else None, edge)
