"""Ordinary awkward series come right through `AutoGI`'s pool, and none stops the table."""

import numpy as np
import pandas as pd
import pytest
from messages import warns
from numpy.testing import assert_allclose

from gi_sklearn import AdjustedGI, AutoGI, GISelector, inference
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._messages import collected
from gi_sklearn._screening.outliers import check_outliers

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.MissingDataWarning")

t = np.arange(132)
CYCLE = 50 + 10 * np.sin(t * np.pi / 6)


def noise(size=132, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def dated(freq, **columns):
    X = pd.DataFrame(columns)
    return X.set_axis(pd.date_range("2020-01-01", periods=len(X), freq=freq))


@pytest.mark.parametrize("rows", [6, 20])
def test_a_short_series_leaves_the_season_to_the_others(rows):
    late = np.where(t >= 120 - rows, CYCLE + noise(seed=1), np.nan)
    X = dated("MS", a=CYCLE + noise(), b=late)[:120]
    model = AutoGI(12).fit(X)
    assert_allclose(model.forecast(12).a, CYCLE[120:], atol=1)
    lower, upper = (x.b.iloc[-1] for x in model.forecast_interval(12))
    assert -10 < lower < CYCLE[-1] < upper < 110
    with pytest.raises(ValueError, match="too short for the season 'year' in column 'b'"):
        AutoGI(seasons=["year"]).fit(X[["b"]])


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")
@pytest.mark.parametrize("other", ["line", "quarterly"])
def test_differences_are_chosen_by_series(other):
    a, b = 100 + (1 + noise((2, 132))).cumsum(axis=1)
    b = 5.0 + 2 * t if other == "line" else np.where(t % 3 == 2, b, np.nan)
    X = dated("MS", a=a, b=b)
    rise = AutoGI(12).fit(X[:120]).forecast(12).iloc[-1] - X.iloc[119]
    assert_allclose(rise, [12, 24 if other == "line" else 12], atol=7)


def test_a_calendar_dummy_takes_the_place_of_a_harmonic():
    X = dated("MS", a=CYCLE + 5 * (t % 12 == 11) + 0.3 * noise(), december=1.0 * (t % 12 == 11))
    model = AutoGI(12, log=None, exog=["december"], exog_lags=0).fit(X[:120])
    effects = pd.DataFrame(model.effects_).set_index("term")
    assert_allclose(effects.loc["december", "coef"], 5, atol=0.3)
    assert_allclose(model.forecast(12, given=X[["december"]][120:]).a, X.a[120:], atol=1)
    with pytest.raises(ValueError, match="collinear"):
        AdjustedGI(seasons=["year"], exog=["december"]).fit(X)


def test_a_difference_gives_way_to_a_covariate_that_counts_time():
    X = dated("YS", a=2 * t + noise(), time=1.0 * t)[:25]
    model = AutoGI(exog=["time"]).fit(X[:24])
    assert_allclose(model.forecast(1, given=X[["time"]][24:]), 48, atol=2)


def test_small_counts_keep_their_mean():
    counts = np.random.default_rng(2).poisson([0.1, 0.5, 3], (200, 3)) * 1.0
    model = AutoGI(14).fit(counts)
    assert_allclose(model.forecast(14)[-1], counts.mean(axis=0), rtol=0.15)
    assert model.forecast_interval(14)[1][-1, 0] > 0.7


def test_closed_days_are_forecast_as_closed():
    X = dated("D", a=100 * np.exp(0.003 * np.arange(200) + 0.1 * noise(200)))
    X[X.index.day_of_week == 6] = 0
    path = AutoGI(7).fit(X).forecast(7).a
    assert_allclose(path, np.where(path.index.day_of_week == 6, 0, 180), rtol=0.25, atol=8)


@pytest.mark.parametrize(
    ("value", "rows", "is_code"),
    [
        (0, np.isin(t % 7, [0, 3]) | (t == 50), False),
        (0, noise(seed=1) > 1, True),
        (0, (t > 40) & (t < 70), True),
        (0, t > 110, False),
        (-999, t % 7 == 0, True),
    ],
)
def test_a_value_that_keeps_a_phase_is_no_code(value, rows, is_code):
    series = read_recordings(np.where(rows, value, 100 + noise())[:, None])
    with collected() as caught:
        check_outliers(series)
    assert any(x.code == "outlier.missing_code" for x in caught) == is_code


def test_a_linear_effect_gets_no_logarithm():
    x, errors = noise((2, 200), seed=1)
    X = dated("D", a=50 + 3 * x + 0.3 * errors, x=x)
    assert AutoGI(10, exog=["x"], exog_lags=0).fit(X).best_estimator_.log is None


def test_zeros_before_a_launch_are_forgotten():
    X = np.where(t < 60, 0, 50 + CYCLE + noise())[:120, None]
    with warns("outlier.run_of_zeros"):
        model = AutoGI(12, seasons=[12]).fit(X)
    assert_allclose(model.forecast(12)[:, 0], 50 + CYCLE[120:], rtol=0.05)
    assert_allclose(model.forecast(12, X), model.forecast(12), atol=0.1)


@pytest.mark.parametrize("exact", [5.0 + 2 * (t % 7), 0.0 * t], ids=["pattern", "constant"])
def test_a_column_with_no_noise_is_continued(exact):
    model = AutoGI(7).fit(dated("D", a=noise(), b=exact)[:125])
    assert_allclose(model.forecast(7).b, exact[125:], atol=1e-4)
    assert model.edges_ == []


def test_a_covariate_that_copies_a_series_gives_it():
    X = dated("D", a=noise(), copy=noise())
    path = AutoGI(exog=["copy"]).fit(X[:-3]).forecast(3, given=X[["copy"]][-3:])
    assert_allclose(path.a, X.a[-3:], atol=1e-3)


def test_idle_seasons_are_dropped_and_progress_is_shown(capsys):
    assert AutoGI(verbose=1).fit(dated("D", a=noise())).best_estimator_.seasons == ()
    assert capsys.readouterr().err


def test_the_refusal_of_a_selectors_function_has_a_remedy():
    X = noise((60, 2)).cumsum(axis=0)
    names = {"auto": AutoGI().fit(X), "X": X, "GISelector": GISelector}
    with pytest.raises(TypeError, match="got AutoGI") as caught:
        inference.criterion_by_order(names["auto"])
    exec(str(caught.value).split("series: ")[1].split(". Pass")[0], names)
    assert len(inference.criterion_by_order(names["selector"])["order"]) > 1


@pytest.mark.parametrize(("freq", "zone"), [("D", None), ("D", "Europe/Zurich"), ("MS", None)])
def test_absent_dates_are_empty_rows(freq, zone):
    full = dated(freq, a=CYCLE + noise()).tz_localize(zone)
    X = full[:120].drop(full.index[[7, 30, 31, 90, 117]])
    model = AutoGI(12).fit(X)
    for path in (model.forecast(12), model.forecast(12, X[60:])):
        assert path.index.equals(full.index[120:])
        assert_allclose(path.a, CYCLE[120:], atol=2)


@pytest.mark.parametrize("values", [[3, 5], [4, 4], [4]])
def test_a_new_item_does_not_stop_the_fit(values):
    X = np.column_stack([noise(200).cumsum(), np.r_[np.full(200 - len(values), np.nan), values]])
    with warns("missing.few_values"):
        model = AutoGI().fit(X)
    old, new = model.forecast(1)[0]
    assert old == pytest.approx(X[-1, 0], abs=0.6)
    assert np.mean(values) - 0.1 < new < values[-1] + 0.1


def test_a_series_may_be_absent_from_the_last_recording():
    X = noise((80, 2)).cumsum(axis=0)
    X[40:, 1] = np.nan
    with collected():
        path = AutoGI().fit([X[:40], X[40:]]).forecast(1)
    assert_allclose(path, [[X[-1, 0], X[:40, 1].mean()]], atol=2)


def test_absent_dates_may_be_text():
    X = dated("D", a=100 + 20 * (t % 7 == 5) + noise()).iloc[np.r_[:40, 41:101, 103:132]]
    text = X.set_axis(X.index.strftime("%d/%m/%Y"))
    assert_allclose(AutoGI(7).fit(text).forecast(7), AutoGI(7).fit(X).forecast(7))


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OutlierWarning")
class TestDemand:
    def test_intermittent_sales_return_to_their_mean(self):
        rng = np.random.default_rng(0)
        X = 1.0 * rng.poisson(0.08, (96, 10)) * rng.integers(5, 20, (96, 10))
        X[-1, 0] = 17
        model = AutoGI(6).fit(X)
        assert abs(model.forecast(6) - X.mean(axis=0)).mean() < 0.4
        assert model.forecast(6)[-1, 0] < 3
        assert (model.forecast_interval(6, level=0.9)[0] == 0).all()

    def test_totals_of_intermittent_sales_are_not_too_high(self):
        counts = np.random.default_rng(0).poisson(0.2, (730, 10))
        model = AutoGI(28).fit(dated("D", **dict(zip("abcdefghij", counts.T, strict=True))))
        totals = model.sample_paths(28, random_state=0).sum(axis=(1, 2))
        assert_allclose(np.quantile(totals, [0.05, 0.5, 0.95]), [44, 56, 69], rtol=0.2)
        assert model.forecast_quantiles(28)[0.5].mean(axis=None) < 0.05

    @pytest.mark.parametrize("age", [30, 100, 190])
    def test_a_launch_leaves_intervals_of_the_size_of_the_sales(self, age):
        sales = np.random.default_rng(0).poisson(50, 400) * (np.arange(400) >= 400 - age)
        lower, upper = AutoGI(7).fit(dated("D", a=sales)).forecast_interval(7, level=0.9)
        assert 0 < lower.a.min() < 45 < 55 < upper.a.max() < 110

    def test_a_constant_follows_a_later_move(self):
        X = dated("D", a=noise(), b=np.where(t < 110, 5.0, 8.0))
        assert_allclose(AutoGI().fit(X[:100]).forecast(2, X).b, 8)

    def test_a_recent_step_is_followed(self):
        model = AutoGI(7).fit(dated("D", a=20 + noise(365) + 30 * (np.arange(365) > 357)))
        lower, upper = model.forecast_interval(7, level=0.9)
        assert_allclose(model.forecast(7), 50, atol=5)
        assert ((lower < 50) & (upper > 50)).all(axis=None)

    def test_a_withdrawn_product_stays_near_zero(self):
        week = np.array([1, 1, 1, 1, 1.2, 1.6, 0.6])[np.arange(400) % 7, None]
        X = np.random.default_rng(0).poisson(50 * week, (400, 3))
        X[-20:, 0] = 0
        with warns("outlier.run_of_zeros", "a"):
            path = AutoGI(14).fit(dated("D", a=X[:, 0], b=X[:, 1], c=X[:, 2])).forecast(7).a
        assert 0 <= path.min() <= path.mean() < 4

    @pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.InferenceWarning")
    def test_a_shop_is_closed_on_holidays(self):
        days = pd.date_range("2021", "2023-12-31")
        holiday = days.strftime("%m-%d").isin(["01-01", "05-01", "11-11", "12-25", "12-26"])
        mean = 200.0 * (days.day_of_week < 5) * ~holiday
        X = pd.DataFrame({"a": np.random.default_rng(0).poisson(mean), "off": holiday * 1}, days)
        path = AutoGI(14, exog=["off"]).fit(X[:-14]).forecast(14, given=X[["off"]][-14:])
        assert_allclose(path.a, mean[-14:], atol=10)

    def test_nights_do_not_narrow_the_intervals_of_days(self):
        sun = np.sin((np.arange(1440) % 24 - 6) * np.pi / 12).clip(0).round(6)
        X = dated("h", kw=100 * sun * (0.7 + 0.2 * noise(1440)))
        model, ends = AutoGI(24).fit(X[:720]), range(720, 1440, 24)
        bands = np.hstack([model.forecast_interval(24, X[:x], 0.9) for x in ends])[..., 0]
        inside, day = (bands[0] <= X.kw[720:]) & (X.kw[720:] <= bands[1]), sun[720:] > 0
        assert 0.8 < inside[day].mean() < 0.97  # Fifteen days of errors give each hour its scale.
        assert bands[1, ~day].mean() < 0.15 * (bands[1] - bands[0])[day].mean()

    def test_five_rising_years_go_on_rising(self):
        path = AutoGI(3).fit(dated("YS", a=100 + 10 * t[:5] + noise(5))).forecast(3).a
        assert_allclose(path, [150, 160, 170], atol=6)

    def test_a_step_and_a_rare_event_are_no_constants(self):
        X = np.column_stack([noise(200), np.arange(200) >= 170, abs(np.arange(200) - 150) < 4])
        assert_allclose(AutoGI(3).fit(X).forecast(3)[:, 1:], [[1, 0]] * 3, atol=0.1)


def test_zeros_on_marked_holidays_are_no_code():
    off = np.isin(t, [9, 40, 57, 101])
    with collected() as caught:
        AutoGI(exog=["off"]).fit(dated("D", a=(100 + noise()) * ~off, off=1.0 * off))
    assert "outlier.missing_code" not in [x.code for x in caught]


def test_a_long_table_gets_the_advice_to_pivot():
    long = dated("D", a=noise(), b=noise(seed=1)).reset_index().melt("index")
    for table in (long, long.set_index("index"), long.set_index("index")[["value"]]):
        with pytest.raises(ValueError, match="pivot"):
            AutoGI().fit(table)


def test_a_flag_of_ones_and_blanks_is_noticed():
    sales = noise()
    X = dated("D", a=sales, promo=np.where(np.arange(len(sales))[::-1] % 9, np.nan, 1.0))
    with warns("inference.idle_covariate"):
        AutoGI(exog=["promo"]).fit(X)
