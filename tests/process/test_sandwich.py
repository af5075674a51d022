import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gi_sklearn._process.sandwich import Sandwich


def test_equal_clusters_give_the_clustered_variance_of_a_mean():
    y = np.random.default_rng(0).normal(size=(12, 30)) + np.arange(12)[:, None]
    groups = {"groups": np.arange(12).repeat(30)}
    peer = sm.OLS(y.ravel(), np.ones(y.size)).fit(cov_type="cluster", cov_kwds=groups)
    sandwich = Sandwich().add(y.mean(axis=1) / 12, np.ones(12))
    assert_allclose(sandwich.variance, peer.bse[0] ** 2)
    assert_allclose(sandwich.df, 11)


def test_unequal_clusters_are_unbiased_whether_added_at_once_or_singly():
    rng, sizes = np.random.default_rng(0), np.array([1.0, 2, 5, 20, 40])[:, None]
    sums = 3 * sizes + np.sqrt(sizes) * rng.normal(size=(5, 40_000))
    singly = Sandwich()
    for k in range(5):
        singly.add(sums[k : k + 1], sizes[k : k + 1])
    assert_allclose(singly.variance.mean(), sizes.sum(), rtol=0.02)
    joint = Sandwich(joint=True).add(sums[:, :3], sizes * np.ones(3))
    assert_allclose(joint.variance.diagonal(), singly.variance[:3])
