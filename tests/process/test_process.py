import pickle

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

from gi_sklearn import VARProcess
from gi_sklearn.datasets import load_us_macro, make_graphical_var

FREQS = np.linspace(0, 0.5, 9)


@pytest.fixture(scope="module")
def peer():
    return VAR(load_us_macro().data).fit(2)


@pytest.fixture(scope="module")
def process(peer):
    return VARProcess(peer.coefs, peer.sigma_u, np.arange(6))


def test_autocovariances(process, peer):
    assert_allclose(process.autocovariances(7), peer.acf(7), atol=1e-10)
    assert process.autocovariances(0).shape == (1, 6, 6)


def test_impulse_responses_and_decomposition_equal_statsmodels(process, peer):
    assert_allclose(process.impulse_response(8), peer.irf(8).irfs, atol=1e-12)
    assert_allclose(process.impulse_response(8, True), peer.irf(8).orth_irfs, atol=1e-12)
    assert_allclose(process.variance_decomposition(8), peer.fevd(8).decomp, atol=1e-12)


@pytest.mark.parametrize("fs", [1, 250])
def test_density_integrates_to_the_autocovariances(process, fs):
    freqs = (np.arange(512) / 512 - 0.5) * fs
    density = process.spectral_density(freqs, fs=fs)
    for lag in (0, 1):
        wave = np.exp(2j * np.pi * freqs / fs * lag)[:, None, None]
        assert_allclose((density * wave).mean(0) * fs, process.autocovariances(1)[lag], atol=1e-9)


def test_coherences_follow_their_definitions(process):
    f = process.spectral_density(FREQS)
    expected = np.abs(f[:, 0, 1]) ** 2 / (f[:, 0, 0] * f[:, 1, 1]).real
    assert_allclose(process.coherence(FREQS)[:, 0, 1], expected)
    given = f[:, :2, :2] - f[:, :2, 2:] @ np.linalg.solve(f[:, 2:, 2:], f[:, 2:, :2])
    expected = np.abs(given[:, 0, 1]) ** 2 / (given[:, 0, 0] * given[:, 1, 1]).real
    assert_allclose(process.partial_coherence(FREQS)[:, 0, 1], expected)
    assert_allclose(process.coherence(FREQS * 10, fs=10), process.coherence(FREQS))


def test_partial_directed_coherence_of_a_one_way_pair():
    flow = VARProcess([[[0.5, 0], [0.4, 0.2]]], np.eye(2)).partial_directed_coherence(FREQS)
    assert_allclose(flow[:, 1, 0], 0.16 / (0.16 + 1.25 - np.cos(2 * np.pi * FREQS)))
    assert_allclose(flow[:, 0, 1], 0)


def test_everything_works_at_order_zero():
    noise = np.array([[4.0, 1], [1, 1]])
    process = VARProcess([], noise)
    assert_allclose(process.spectral_density(FREQS), np.tile(noise, (9, 1, 1)))
    assert_allclose(process.partial_coherence(FREQS)[:, 0, 1], 0.25)
    assert_allclose(process.partial_directed_coherence(FREQS)[3], np.eye(2))
    assert_allclose(process.impulse_response(2), [np.eye(2), 0 * noise, 0 * noise])
    assert_allclose(process.variance_decomposition(3)[1], [[0.25, 0.75]] * 3)
    assert_allclose(process.autocovariances(1), [noise, 0 * noise])
    assert_allclose(np.cov(process.sample(20_000, 0).T), noise, atol=0.1)


def test_samples_have_the_right_moments_from_the_first_row():
    process = VARProcess([[[0.9, 0], [0.3, 0.4]], [[0, 0], [0.2, -0.3]]], np.eye(2), [5, -5])
    truth = process.autocovariances(2)
    X = process.sample(200_000, 0) - [5, -5]
    assert_allclose([X[u:].T @ X[: len(X) - u] / len(X) for u in range(3)], truth, rtol=0.04)
    rng = np.random.default_rng(0)
    firsts = np.vstack([process.sample(1, rng) for _ in range(2000)])
    assert_allclose(np.cov(firsts.T), truth[0], rtol=0.12)
    assert_allclose(process.sample(5, 1), process.sample(5, 1))


def test_it_is_immutable_even_after_pickling(process):
    for copy in (process, pickle.loads(pickle.dumps(process))):
        with pytest.raises(AttributeError):
            copy.coef = None
        with pytest.raises(ValueError, match="read-only"):
            copy.coef[0, 0, 0] = 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[[1.0]]], [[1]]), "not stable"),
        (([[0.5]], [[1]]), "coef must have shape"),
        (([], [[1, 2], [2, 1]]), "positive definite"),
        (([], [[1, 0.5], [0, 1]]), "symmetric"),
        (([[[np.nan]]], [[1]]), "coef must be finite"),
        (([], [[1]], [1, 2]), "location"),
    ],
)
def test_bad_processes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        VARProcess(*arguments)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_simulated_process_has_exactly_its_graph(order):
    X, graph, process = make_graphical_var(50, 8, order=order, mean_degree=2.5, random_state=1)
    inverse = np.abs(oracles.inverse_covariances(process.coef, process.noise_covariance))
    assert X.shape == (50, 8)
    assert graph.sum() == 20
    assert inverse[:, graph].min() > 0.02
    assert inverse[:, ~graph & ~np.eye(8, dtype=bool)].max() < 1e-10


def test_us_macro_is_derived_from_the_statsmodels_levels():
    from statsmodels.datasets import macrodata

    levels, data = macrodata.load_pandas().data, load_us_macro(as_frame=True).data
    assert_allclose(data["gdp"], 100 * np.diff(np.log(levels["realgdp"])), atol=1e-5)
    assert_allclose(data["interest"], np.diff(levels["tbilrate"]), atol=1e-5)
    assert [str(data.index[0]), str(data.index[-1])] == ["1959Q2", "2009Q3"]


@pytest.mark.parametrize("root", [0.3, 0.9999])
def test_a_long_sample_is_the_recursion_on_its_seeds_noise(root):
    process, n_rows = VARProcess([root * np.eye(130)], np.eye(130)), 1100
    rows = np.random.default_rng(0).standard_normal((n_rows + 1, 130))
    rows[0] /= np.sqrt(1 - root**2)
    for t in range(n_rows):
        rows[t + 1] += root * rows[t]
    assert_allclose(process.sample(n_rows, np.random.default_rng(0)), rows[1:], atol=1e-8)
