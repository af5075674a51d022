"""What is read from a VAR: decompositions, Granger strengths, bootstrap bands and their plots."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.api import VAR

from benchmarks.calibration.arrow_errors import band_coverage, linked_var, true_model
from gi_sklearn import (
    AdjustedGI,
    DirectedVAR,
    GIConnectivity,
    GISelector,
    GraphicalInteractionVAR,
    VARProcess,
    inference,
    plotting,
)
from gi_sklearn._process.causality import geweke
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.exceptions import MissingDataWarning

PROCESS = linked_var(4, np.random.default_rng(0))
X = pd.DataFrame(PROCESS.sample(600, 0), pd.period_range("1970", periods=600, freq="M"))
X = X.set_axis(["a", "b", "$c_$", "<d>"], axis=1)
MODELS = [DirectedVAR(), DirectedVAR(prior="minnesota"), GISelector(select_lags=True)]


@pytest.fixture(scope="module", params=MODELS, ids=repr)
def model(request):
    return request.param.fit(X)


def test_the_published_connectedness(data_dir):
    table = pd.read_csv(data_dir / "dy2012.csv").select_dtypes("number")
    found = inference.connectedness(DirectedVAR(4, arrows=None, links=None).fit(table), 10)
    assert found.total == pytest.approx(12.59, abs=0.005)
    assert found.names == list(table.columns)
    assert_allclose([found.net.sum(), found.from_others.mean()], [0, found.total], atol=1e-9)


def test_a_generalised_shock_is_the_first_orthogonal_one():
    found = inference.variance_decomposition(
        GraphicalInteractionVAR(2).fit(X), 5, kind="generalised"
    )
    firsts = np.empty((4, 5, 4))
    for j in range(4):
        moved = GraphicalInteractionVAR(2).fit(np.roll(X, -j, axis=1))
        firsts[..., j] = np.roll(moved.process_.variance_decomposition(5)[..., 0], j, axis=0)
    assert_allclose(found.shares, firsts / firsts.sum(axis=2, keepdims=True))


def test_the_decomposition_of_levels_sums_their_responses():
    model = AdjustedGI(GraphicalInteractionVAR(2), difference={"a": 1}).fit(
        X.assign(a=X.a.cumsum())
    )
    responses = inference.impulse_response(model, 9, orthogonal=True, cumulative="levels").response
    squares = (responses**2).sum(axis=0)
    found = inference.variance_decomposition(model, 10, levels=True).shares[:, -1]
    assert_allclose(found, squares / squares.sum(axis=1, keepdims=True))


def test_history_is_the_shocks_convolved_with_the_responses():
    levels = X.cumsum().to_numpy()
    ours, peer = DirectedVAR(2, arrows=None, links=None).fit(levels), VAR(levels).fit(2)
    found = inference.historical_decomposition(ours, levels[:40])
    shocks = np.linalg.solve(np.linalg.cholesky(peer.sigma_u), peer.resid[:38].T).T
    expected = np.einsum("hij,hj->ij", peer.orth_ma_rep(37), shocks[::-1])
    assert_allclose(found.contributions[-1], expected, atol=1e-6)
    assert_allclose(found.baseline[2:], peer.forecast(levels[:2], 38), atol=1e-6)


def test_history_adds_up_across_gaps_recordings_and_differences():
    holed = X.cumsum().mask(np.random.default_rng(0).random(X.shape) < 0.03)
    model = AdjustedGI(DirectedVAR(), difference=1).fit(parts := [holed[:300], holed[300:]])
    found = inference.historical_decomposition(model, parts)
    adjusted = pd.concat(model.adjust(parts)).loc[found.index].to_numpy()
    total, seen = found.baseline + found.contributions.sum(axis=2), ~np.isnan(adjusted)
    assert_allclose(total[seen], adjusted[seen])
    assert not found.contributions[299].any()


def test_geweke_has_its_closed_form_for_two_series():
    coef, noise = (
        np.array([[[0.5, 0.4], [0.1, 0.6]], [[-0.3, 0.2], [0, -0.4]]]),
        [[2, 0.5], [0.5, 1]],
    )
    process = VARProcess(coef, noise)
    for freq in (0.03, 0.2, 0.45):
        z = np.exp(-2j * np.pi * freq)
        transfer = np.linalg.inv(np.eye(2) - coef[0] * z - coef[1] * z**2)
        power = process.spectral_density(freq)[0, 0, 0].real
        expected = np.log(power / (power - (1 - 0.5**2 / 2) * abs(transfer[0, 1]) ** 2))
        assert geweke(coef, np.array(noise), np.array([freq]))[0, 1] == pytest.approx(expected)


def test_geweke_is_the_loss_from_hiding_a_series():
    lagged, noise = PROCESS.autocovariances(60), PROCESS.noise_covariance
    found = geweke(PROCESS.coef, noise)
    for j in range(4):
        rest = np.delete(np.arange(4), j)
        hidden = oracles.yule_walker(lagged[:, rest][:, :, rest])[1]
        assert_allclose(
            found[rest, j], np.log(hidden.diagonal() / noise.diagonal()[rest]), atol=1e-8
        )
    assert found.max() > 0.05


def test_all_frequencies_give_the_strength_in_time(model):
    plain = inference.granger_tests(model, adjust="fdr")
    halves = [inference.granger_tests(model, band=x, fs=100) for x in [(0, 25), (25, 50)]]
    assert_allclose(np.mean([x["strength"] for x in halves], axis=0), plain["strength"], atol=1e-9)
    assert np.abs(halves[0]["strength"] - plain["strength"]).max() > 0.01
    assert_allclose(plain["p_adjusted"], multipletests(plain["p_value"], method="fdr_bh")[1])


def test_edges_by_band_and_by_false_discoveries():
    model = GraphicalInteractionVAR(2).fit(X)
    expected = np.sqrt(model.process_.partial_coherence(0.1)[0]) - np.eye(4)
    assert_allclose(inference.edge_strengths(model, band=(10, 10), fs=100), expected, atol=1e-7)
    tests = inference.edge_tests(model, adjust="fdr")
    assert_allclose(tests["p_adjusted"], multipletests(tests["p_value"], method="fdr_bh")[1])


@pytest.mark.parametrize("orthogonal", [False, True])
def test_bootstrap_and_delta_method_agree_on_ample_rows(model, orthogonal):
    delta = inference.impulse_response(model, 3, orthogonal=orthogonal, level=0.8)
    options = {"n_resamples": 250, "random_state": 0, "level": 0.8}
    drawn = inference.impulse_response(model, 3, orthogonal=orthogonal, **options)
    widths = delta.upper - delta.lower
    assert_allclose(drawn[1:], delta[1:], atol=0.3 * widths.max())
    assert (drawn.upper - drawn.lower).sum() == pytest.approx(widths.sum(), rel=0.1)
    assert drawn.names == list(X.columns)


def test_the_bootstrap_covers_near_a_unit_root():
    ours, delta = band_coverage(DirectedVAR(1, arrows=None, links=None), 80, 0.97, 20, 60)
    assert delta.mean() < 0.85 < ours.mean()


def test_whiteness_of_a_directed_fit():
    assert inference.whiteness_test(true_model(PROCESS).fit(X), X).p_value > 0.01
    assert inference.whiteness_test(DirectedVAR(1).fit(X), X).p_value < 1e-4


def test_plots_show_the_numbers(model):
    axes = plotting.plot_variance_decomposition(model, 6, kind="generalised")
    assert [x.get_title() for x in axes.flat] == list(X.columns)
    ax = plotting.plot_connectedness(model, 6)
    assert_allclose(ax.images[0].get_array().data, inference.connectedness(model, 6).table)
    lines = plotting.plot_historical_decomposition(model, X[:50], series=["b"]).flat[0].lines
    found = inference.historical_decomposition(model, X[:50])
    assert_allclose(lines[0].get_ydata(), X.b[:50] - found.baseline[:, 1])
    plotting.plot_impulse_response(model, 2, series=["a"], n_resamples=20)
    plotting.plot_graph(model, band=(0.1, 0.2))
    for number in plt.get_fignums():  # A name read as mathematics would fail here.
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_arrows_are_drawn_exported_and_listed():
    model = true_model(PROCESS).fit(X)
    table = pd.DataFrame(model.arrows_)
    graph = plotting.to_networkx(model)
    assert set(graph.edges) == set(zip(table.source, table.target, strict=True))
    assert all(graph[x.source][x.target]["sign"] == np.sign(x.coef) for x in table.itertuples())
    links = plotting.to_networkx(model, network="contemporaneous")
    assert set(map(frozenset, links.edges)) == set(map(frozenset, model.links_["edge"]))
    ax = plotting.plot_graph(model)
    between = table.query("source != target")
    red = [x.get_edgecolor()[0] > x.get_edgecolor()[2] for x in ax.patches]
    assert (len(red), sum(red)) == (len(between), (between.coef > 0).sum())
    plt.close("all")
    report = inference.summary(model)
    assert all(f"{x.source} -> {x.target}" in report.as_text() for x in table.itertuples())
    assert "<d>" not in report.as_html()


def rhythm(gain, n, seed):
    """Return rows at 100 Hz in which a rhythm of 10 Hz in the first series drives the second."""
    coef = np.zeros((2, 3, 3))
    coef[:, 0, 0], coef[0, 1, 0] = (1.8 * np.cos(np.pi / 5), -0.81), gain
    return VARProcess(coef, np.eye(3)).sample(n, seed)


INFO = mne.create_info(["Oz", "Pz", "Cz", "bad", "trigger"], 100, ["eeg"] * 4 + ["stim"])
INFO["bads"] = ["bad"]


def test_two_conditions_differ_in_the_alpha_band():
    trials = np.array([rhythm(0.1 + 0.2 * (k % 2), 300, k) for k in range(12)])
    epochs = mne.EpochsArray(
        np.pad(1e-6 * trials.swapaxes(1, 2), [(0, 0), (0, 2), (0, 0)]), INFO, verbose=False
    )
    links = GIConnectivity(kind="granger", band=(8, 12), fs=100, vectorize=True)
    found = pd.DataFrame(links.fit_transform(epochs), columns=links.get_feature_names_out())
    assert found["Oz -> Pz"][1::2].min() > found["Oz -> Pz"][::2].max()
    assert found.drop(columns="Oz -> Pz").abs().mean().max() < 0.03
    assert_allclose(links.transform([epochs[3], epochs[0]]), found.iloc[[3, 0]])
    assert_allclose(links.fit_transform(trials), found, atol=1e-6)


def test_a_raw_keeps_its_names_and_loses_its_bad_stretches():
    rows = rhythm(0.3, 500, 0)
    raw = mne.io.RawArray(np.pad(rows.T, [(0, 2), (0, 0)]), INFO, verbose=False)
    raw.set_annotations(mne.Annotations([1], [0.05], ["BAD_blink"]))
    rows[100:105] = np.nan
    model = DirectedVAR().fit(raw)
    assert_array_equal(model.feature_names_in_, ["Oz", "Pz", "Cz"])
    assert_allclose(model.impute(raw), DirectedVAR().fit(rows).impute(rows))


def test_subjects_keep_their_channels_and_one_rate():
    raws = [
        mne.io.RawArray(np.pad(rhythm(0.3, 300, k).T, [(0, 2), (0, 0)]), INFO.copy())
        for k in range(3)
    ]
    raws[1].info["bads"] += ["Cz"]
    links = GIConnectivity(kind="granger", band=(8, 12), fs=100)
    with pytest.warns(MissingDataWarning, match="Cz"):
        found = links.fit_transform(raws)
    assert np.isnan(found[:, 2, 0]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="fs=100"):
        links.set_params(fs=250).fit(raws)
    with pytest.raises(ValueError, match="Resample"):
        DirectedVAR().fit([raws[0], raws[2].resample(50)])


def test_posterior_bands_of_a_sparse_model_agree_with_the_delta_method():
    arrows = [(X.columns[j], X.columns[i]) for i, j in np.argwhere(PROCESS.coef.any(axis=0))]
    model = DirectedVAR(2, arrows=arrows, prior="minnesota").fit(X)
    assert not (model.coef_ != 0).any(axis=0).all()
    exact = inference.impulse_response(model, 2, cov_type="classical")
    drawn = inference.impulse_response(model, 2, n_resamples=1000, random_state=0)
    assert_allclose((drawn.upper - drawn.lower)[1], (exact.upper - exact.lower)[1], rtol=0.15)


def test_tests_and_signs_in_levels_under_a_prior():
    levels = np.log(load_us_macro(levels=True, as_frame=True).data)
    model = DirectedVAR(4, prior="minnesota").fit(levels)
    usual, classical = (inference.granger_tests(model, cov_type=x) for x in ("auto", "classical"))
    assert (usual["statistic"] <= classical["statistic"] + 1e-9).all()
    assert plotting.to_networkx(model)["unemployment"]["interest"]["sign"] == -1
