"""Slow, literal versions of the formulas, which share no code with the package."""

import numpy as np
from scipy import stats


def taper(n_rows, share):
    weights = np.ones(n_rows)
    for t in range(1, n_rows + 1):
        s = min(t - 0.5, n_rows - t + 0.5) / n_rows
        if s < share / 2:
            weights[t - 1] = (1 - np.cos(2 * np.pi * s / share)) / 2
    return weights


def sample_autocovariances(recordings, order, share):
    mean = np.vstack(recordings).mean(axis=0)
    sums, norm = np.zeros((order + 1, len(mean), len(mean))), 0.0
    for X in recordings:
        h = taper(len(X), share)
        norm += h @ h
        for u in range(order + 1):
            for t in range(u, len(X)):
                sums[u] += h[t] * h[t - u] * np.outer(X[t] - mean, X[t - u] - mean)
    return sums / norm


def at_lag(lagged, u):
    return lagged[u] if u >= 0 else lagged[-u].T


def yule_walker(lagged):
    order, d = len(lagged) - 1, lagged.shape[1]
    past = np.block([[at_lag(lagged, j - i) for j in range(order)] for i in range(order)])
    cross = np.hstack(list(lagged[1:]))
    flat = cross @ np.linalg.inv(past)
    return flat.reshape(d, order, d).transpose(1, 0, 2), lagged[0] - flat @ cross.T


def autocovariances(coef, noise, n_lags, n_terms=1500):
    """Sum the moving average representation."""
    weights = [np.eye(len(noise))]
    for h in range(1, n_terms + n_lags):
        terms = (coef[u - 1] @ weights[h - u] for u in range(1, min(h, len(coef)) + 1))
        weights.append(sum(terms, np.zeros_like(noise)))
    weights = np.array(weights)
    right = noise @ weights[:n_terms].transpose(0, 2, 1)
    return np.array([(weights[u : u + n_terms] @ right).sum(axis=0) for u in range(n_lags + 1)])


def inverse_covariances(coef, noise):
    B, K = [np.eye(len(noise)), *(-coef)], np.linalg.inv(noise)
    return np.array([sum(B[v].T @ K @ B[v + u] for v in range(len(B) - u)) for u in range(len(B))])


class DenseNormal:
    """The joint normal distribution of a fitted model's first rows."""

    def __init__(self, model, n_rows):
        lagged = autocovariances(model.coef_, model.noise_covariance_, n_rows)
        rows = range(n_rows)
        self.covariance = np.block([[at_lag(lagged, i - j) for j in rows] for i in rows])
        self.mean = np.tile(model.location_, n_rows)
        self.d = len(model.location_)

    def log_density(self, X):
        seen = np.flatnonzero(~np.isnan(X.ravel()))
        normal = stats.multivariate_normal(self.mean[seen], self.covariance[np.ix_(seen, seen)])
        return normal.logpdf(X.ravel()[seen])

    def given(self, X):
        """Return the mean and covariance of all cells, given those observed in X."""
        seen = np.flatnonzero(~np.isnan(X.ravel()))
        gain = self.covariance[:, seen] @ np.linalg.inv(self.covariance[np.ix_(seen, seen)])
        mean = self.mean + gain @ (X.ravel()[seen] - self.mean[seen])
        return mean.reshape(-1, self.d), self.covariance - gain @ self.covariance[seen]

    def row(self, X, target):
        """Return the mean and standard deviation of one row, given X."""
        mean, covariance = self.given(X)
        return mean[target], np.sqrt(covariance.diagonal().reshape(-1, self.d)[target])


def random_graph(d, density, rng):
    upper = np.triu(rng.random((d, d)) < density, 1)
    return upper | upper.T


def mixed_series(n_rows, d, rng):
    """Return stationary series that depend on each other and follow no sparse graph."""
    noise = rng.standard_normal((n_rows + 2, d))
    mix = rng.standard_normal((3, d, d)) / np.sqrt(d)
    X = noise[2:] + 0.5 * noise[2:] @ mix[0] + noise[1:-1] @ mix[1] + 0.5 * noise[:-2] @ mix[2]
    return X * rng.uniform(0.5, 3, d) + rng.normal(size=d)


def with_holes(X, share, rng):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def recordings(process, lengths, rng):
    """Draw independent stationary recordings from their dense covariance; return X and groups."""
    longest, d = max(lengths), process.n_series
    lagged = process.autocovariances(longest)
    rows = range(longest)
    factor = np.linalg.cholesky(np.block([[at_lag(lagged, i - j) for j in rows] for i in rows]))
    draws = (rng.standard_normal((len(lengths), longest * d)) @ factor.T).reshape(-1, longest, d)
    X = np.vstack([draw[:length] for draw, length in zip(draws, lengths, strict=True)])
    return X + process.location, np.repeat(np.arange(len(lengths)), lengths)


def autocovariances_of_inverse(inverse, n_lags, n_angles=512):
    """Invert the spectral matrix of some inverse covariances on a fine grid."""
    angles, order = np.arange(n_angles) * 2 * np.pi / n_angles, len(inverse) - 1
    lags = range(-order, order + 1)
    on_grid = sum(np.exp(-1j * u * angles)[:, None, None] * at_lag(inverse, u) for u in lags)
    return np.fft.ifft(np.linalg.inv(on_grid), axis=0).real[: n_lags + 1]
