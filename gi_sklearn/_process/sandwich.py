"""The clustered sandwich, behind every error that allows for dependence between rows.

The error of an estimate is a sum of scores over the rows. Cut the rows into clusters that can be
taken as independent: recordings, or long stretches of time. Let S(g) be the sum over cluster g, S
the total, and s(g) the cluster's share of the information. Then::

    Var(S) = Σ (S(g) - s(g) S)² / (1 - Σ s(g)²)

The divisor makes this unbiased under even noise. For G equal clusters it is the usual (G - 1) / G.
The degrees of freedom are Satterthwaite's, ``1 / Σ s(g)² - 1``.
"""

from typing import Any

import numpy as np

from gi_sklearn._utils.bounds import evenly
from gi_sklearn._utils.typing import Floats, Ints

# From 8 recordings on, clustering widens an interval by at most a fifth.
FEWEST_CLUSTERS = 8
# A row with more leverage than this has hardly a residual left to scale up.
MOST_LEVERAGE = 0.8
# A variance that is off by less than this factor leaves a 5% test between 3.5% and 7%.
HARMLESS = 1.15


def clusters_of(bounds: Ints, most: int) -> Ints:
    """Return the bounds of recordings, merged with their neighbours if there are over `most`."""
    return np.append(evenly(bounds[:-1], most), bounds[-1])


def satterthwaite(total: Floats, squares: Floats) -> Floats:
    """Return ``1 / Σ s² - 1``, from the sums of some clusters' masses and of their squares."""
    return np.maximum(total**2 / np.maximum(squares, 1e-300) - 1, 0)


class Sandwich:
    """Running sums over clusters. Each estimate gets a variance or, if `joint`, a covariance."""

    def __init__(self, joint: bool = False) -> None:
        self._pairs = "gi,gj->ij" if joint else "g...,g...->..."
        self._sums: Any = [0.0] * 7

    def add(self, scores: Floats, masses: Floats) -> "Sandwich":
        """Take in clusters' sums, along the first axis, with masses in the ratio of the shares."""
        both = scores, masses
        products = (np.einsum(self._pairs, x, y) for x in both for y in both)
        parts = scores.sum(axis=0), masses.sum(axis=0), (masses**2).sum(axis=0), *products
        self._sums = list(map(np.add, self._sums, parts))
        return self

    @property
    def df(self) -> Floats:
        """Each estimate's degrees of freedom."""
        return satterthwaite(*self._sums[1:3])

    @property
    def variance(self) -> Floats:
        """That of the total. It is 0 for an estimate that rests on one cluster."""
        total, mass, _, *products = self._sums
        scale = np.sqrt(1 + 1 / np.where(self.df > 1e-6, self.df, np.inf))
        # S(g) - s(g) S is the first factor times the cluster's sum, plus the second times its mass.
        factors = scale[None], -(scale * total / np.maximum(mass, 1e-150))[None]
        weights = (np.einsum(self._pairs, x, y) for x in factors for y in factors)
        return np.asarray(sum(map(np.multiply, weights, products)))
