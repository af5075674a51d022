"""The real and simulated data that several benchmarks share."""

import numpy as np
from scipy import signal, stats

from benchmarks.common import numbers, read
from gi_sklearn.datasets import load_us_macro


def fred_md():
    """Return the series of FRED-MD that are complete, transformed by their own codes.

    The spreads are left out: they are collinear with the rates, on which statsmodels
    raises LinAlgError.
    """
    table = read("fred_md_current", index_col=0).dropna(how="all")
    codes, levels = table.iloc[0], table.iloc[1:-2].dropna(axis=1).copy()
    for name, column in levels.items():
        code = int(codes[name])
        column = (
            np.log(column) if code in (4, 5, 6) else column.pct_change() if code == 7 else column
        )
        for _ in range({2: 1, 3: 2, 5: 1, 6: 2, 7: 1}.get(code, 0)):
            column = column.diff()
        levels[name] = column
    return levels.drop(columns=levels.filter(regex="FF[Mx]$").columns).dropna()


def eeg(d=16):
    """Return d channels that mix 40 sources, band-passed to 1-40 Hz and average referenced."""
    rng = np.random.default_rng(0)
    sources = signal.lfilter([1], [1, -0.9], rng.standard_normal((15_000, 40)), axis=0)
    distances = np.linalg.norm(rng.random((40, 2))[:, None] - rng.random((d, 2)), axis=2)
    channels = sources @ np.exp(-distances / 0.3) + 0.2 * rng.standard_normal((15_000, d))
    band = signal.butter(2, [1, 40], "band", fs=128, output="sos")
    channels = signal.sosfiltfilt(band, channels, axis=0)
    return channels - channels.mean(axis=1, keepdims=True)


def rhythms(d=64, seed=0):
    """Return d channels that mix 2 d rhythmic sources by their distance, as the scalp does."""
    rng, sources = np.random.default_rng(seed), []
    for radius, angle in rng.uniform([0.8, 0.05], [0.97, 1.2], (2 * d, 2)):
        poles = [1, -2 * radius * np.cos(angle), radius**2]
        sources.append(signal.lfilter([1], poles, rng.standard_normal(15_000)))
    distances = np.linalg.norm(rng.random((2 * d, 2))[:, None] - rng.random((d, 2)), axis=2)
    channels = stats.zscore(np.transpose(sources)) @ np.exp(-distances / 0.1)
    return channels + 0.1 * rng.standard_normal(channels.shape)


def returns(n_rows, d, seed=0):
    """Return independent rows with a market factor and ten sectors."""
    rng = np.random.default_rng(seed)
    market = rng.normal(size=(n_rows, 1)) * rng.uniform(0.6, 1.4, d)
    sectors = rng.normal(size=(n_rows, 10))[:, rng.integers(10, size=d)] * rng.uniform(0.3, 0.9, d)
    return market + sectors + rng.normal(size=(n_rows, d)) * rng.uniform(0.8, 1.6, d)


EIGHT = ["INDPRO", "PAYEMS", "UNRATE", "CPIAUCSL", "FEDFUNDS", "GS10", "M2SL", "HOUST"]
REAL = {
    "US macro": lambda: load_us_macro().data,
    "Zürich, 4-hourly": lambda: numbers("zurich_2017_4hourly"),
    "Zürich, hourly": lambda: numbers("zurich_2017_hourly"),
    "exchange rates": lambda: numbers("exchange_rate"),
    "stock indices": lambda: numbers("stock_indices_10"),
    "Irish wind": lambda: numbers("irish_wind"),
    "Danube, logs": lambda: np.log(numbers("danube_1960_2009")),
    "fMRI 31": lambda: numbers("fmri_nitime_31"),
    "fMRI 89": lambda: numbers("fmri_hcp_89"),
    "FRED-MD": fred_md,
}
