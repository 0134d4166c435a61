"""The model as one joint normal of every run and every test, with no Schur complement."""

import numpy as np
from scipy import linalg

from osscal._support.native import core


def correlation(a, b, theta):
    return np.exp(-((a[:, None] - b[None]) ** 2 / theta).sum(axis=2))


def log_normal(y, covariance):
    factor = linalg.cholesky(covariance, lower=True)
    z = linalg.solve_triangular(factor, y, lower=True)
    return -0.5 * (len(y) * np.log(2 * np.pi) + z @ z) - np.log(np.diag(factor)).sum()


def scores(basis, y, order):
    return ((y[:, basis.group.columns] - basis.centre) / basis.scale) @ basis.vectors[:, order]


def site_block(sites, basis, fits, site, u):
    """The site's run scores, and the covariance of those and then the simulator's value at u."""
    rows = slice(sites.offsets[site], sites.offsets[site + 1])
    y = scores(basis, sites.y[rows], fits.component.order)
    points, y = np.vstack([sites.u[rows][np.isfinite(y)], u]), y[np.isfinite(y)]
    *theta, nugget = fits.hyperparameters[list(fits.sites).index(site)]
    k = correlation(points, points, np.array(theta)) + nugget * np.eye(len(points))
    return y, k * (y @ np.linalg.solve(k[:-1, :-1], y)) / len(y)


class Joint:
    """One component at one u. The vector is (all runs, tests, the true value at each site).

    `places` lists (Sites, SiteFits); the tests are at the first of them.
    """

    def __init__(self, data, basis, places, hyperparameters, u):
        order = places[0][1].component.order
        where = [(sites, fits, site) for sites, fits in places for site in fits.sites]
        blocks = [site_block(sites, basis, fits, site, u) for sites, fits, site in where]
        self.runs = np.concatenate([y for y, _ in blocks])
        self.blocks = blocks
        latent = linalg.block_diag(*(k for _, k in blocks))
        at_u = np.cumsum([len(k) for _, k in blocks]) - 1

        tests = scores(basis, data.tests.y, order)
        used = np.isfinite(tests) & np.isin(data.tests.site, places[0][1].sites)
        self.tests = tests[used]
        self.test_place = np.searchsorted(places[0][1].sites, data.tests.site[used])
        place = np.concatenate([self.test_place, np.arange(len(where))])
        pick = np.concatenate([np.setdiff1d(np.arange(len(latent)), at_u), at_u[place]])
        self.covariance = latent[np.ix_(pick, pick)]

        *theta, bias_variance, noise_variance = hyperparameters
        n = len(self.runs)
        if data.discrepancy == "gp":
            x = np.array([sites.x[site] for sites, _, site in where])
            bias = correlation(x, x, np.array(theta)) + core.JITTER * np.eye(len(x))
            self.covariance[n:, n:] += bias_variance * bias[np.ix_(place, place)]
        sd = data.tests.noise_sd[used][:, basis.group.columns] / basis.scale
        known = sd**2 @ basis.vectors[:, order] ** 2
        self.test_rows = n + np.arange(len(self.tests))
        self.covariance[self.test_rows, self.test_rows] += np.nan_to_num(known, nan=noise_variance)

    def log_likelihood(self):
        """log p(runs, tests) − log p(runs); the second does not depend on u."""
        n, both = len(self.runs), len(self.runs) + len(self.tests)
        joint = log_normal(np.concatenate([self.runs, self.tests]), self.covariance[:both, :both])
        return joint - log_normal(self.runs, self.covariance[:n, :n])

    def simulator_values(self):
        """Their mean and covariance at u, given the runs alone."""
        means, variances = [], []
        for y, k in self.blocks:
            gain = np.linalg.solve(k[:-1, :-1], k[-1, :-1])
            means.append(gain @ y)
            variances.append(k[-1, -1] - gain @ k[-1, :-1])
        return np.array(means), np.diag(variances)

    def true_values(self, keep=slice(None)):
        """Their mean and covariance, given the runs and the tests in `keep`."""
        given = np.concatenate([np.arange(len(self.runs)), self.test_rows[keep]])
        wanted = np.arange(self.test_rows[-1] + 1, len(self.covariance))
        cross = self.covariance[np.ix_(given, wanted)]
        gain = np.linalg.solve(self.covariance[np.ix_(given, given)], cross).T
        mean = gain @ np.concatenate([self.runs, self.tests[keep]])
        return mean, self.covariance[np.ix_(wanted, wanted)] - gain @ cross


def papers_block(core, x, kernel=0, *, noise=True):
    """A core's block of a bias and a noise, whose hyperparameters are (θ, τ², σ²)."""
    (count, d), none = x.shape, (np.empty(0), np.empty((0, 0)))
    terms = [(0, False, x, *none, kernel), (d + 1, True, x[:, :0], *none, 0)]
    return core.Block(terms[: 1 + noise], np.arange(count), np.zeros(count, dtype=int), False)


ONES = [np.empty((0, 0))] * 2  # its terms' scales
