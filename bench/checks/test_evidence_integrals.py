"""The evidence with specimens and with heavy tails, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import osscal
from evidences import SHARES, WEIGHTS, Y, assert_evidence, mean_of, residuals
from populations import members, settings_of, table_of, with_runs
from untidy import X, plane, settings_for


@pytest.mark.parametrize("tails", [3, "estimated"])
def test_heavy_tails_and_their_freedom(tails):
    y, prior = Y + 0.5 * (X[3] == X), stats.gamma(2, scale=10)
    freedoms = np.geomspace(1, 200, 81)[1::2] if tails == "estimated" else [tails]
    weights = special.log_softmax(prior.logpdf(freedoms) + np.log(freedoms))
    each = [
        mean_of(stats.t.logpdf(residuals(y=y)[::7], nu, 0, 0.05).sum(axis=1)) for nu in freedoms
    ]
    assert_evidence(
        settings_for(y, 0.05, noise_tails=tails), plane, special.logsumexp(each + weights)
    )


def test_every_specimen_is_integrated_over():
    table, sds = table_of(12, 0.4, 0.2), np.geomspace(0.02, 5, 60)
    z, fixed, y = members(table["specimen"]), np.column_stack([np.ones(36), table["x"]]), table["y"]
    noises, vague = stats.halfcauchy.ppf(SHARES, scale=y.std(ddof=0)), 1e6 * fixed @ fixed.T
    each = [
        [
            stats.multivariate_normal(
                cov=vague + s**2 * z @ z.T + n**2 * np.eye(36), allow_singular=True
            ).logpdf(y)
            for s in sds
        ]
        for n in noises[22:40]
    ]
    spreads = stats.halfnorm.logpdf(sds) + np.log(sds * np.log(sds[1] / sds[0]))
    due = special.logsumexp(each + spreads + WEIGHTS[22:40, None]) + np.log(2e6 * np.pi / 20**2)
    found = osscal.calibrate(with_runs(settings_of(table)), starts=2, draws=1000).evidence()
    assert abs(found.log - due) < 0.1 and found.error < 0.1, (found, due)
