"""Outputs that no test measured, and the simulator's own values at the draws."""

import numpy as np

from untidy import X, noisy, plane

Y, T = noisy(plane(X, 0.6, 0.3), 0.05), np.linspace(0.1, 2, 15)


def assert_is_pushed_through(table, result, simulator, columns=("x",)):
    a, b = result.draws[["a", "b"]].to_numpy().T[..., None]
    values = simulator(*table[list(columns)].to_numpy().T, a, b)
    assert (np.abs(table["mean"] - values.mean(0)) < 0.15 * values.std(0)).all()
    np.testing.assert_allclose(table["sd"], values.std(0), 0.12, 0.01 * values.std(0).max())
