"""One-step intervals under robust noise, against Gaussian ones and the arch package's GARCH."""

import numpy as np
from arch import arch_model
from scipy import stats

from benchmarks import real_noise
from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn._base.inner_model import fit_result

ALPHA = 0.05


def student_quantiles(share, df):
    """Return a quantile of Student variables of variance 1."""
    return stats.t.ppf(share, df) * np.sqrt(1 - 2 / df)


def interval_score(errors, widths):
    """Return each series' mean Winkler score, for intervals of plus or minus `widths`."""
    return np.mean(2 * widths + 2 / ALPHA * np.maximum(np.abs(errors) - widths, 0), axis=0)


def arch_widths(errors, split):
    """Fit a GARCH(1, 1) with Student noise to the rows before `split`; filter the rest."""
    scale = errors[:split].std()
    fit = arch_model(errors / scale, "Zero", dist="t").fit(last_obs=split, disp="off")
    variance = fit.forecast(start=split - 1, reindex=False).variance.to_numpy()[:-1, 0]
    return scale * np.sqrt(variance) * student_quantiles(1 - ALPHA / 2, fit.params["nu"])


def one_step_intervals(quick):
    """Interval scores of 95% intervals on the last 40% of each set, as geometric mean ratios."""
    table = []
    for name in list(real_noise.SETS)[: 1 if quick else None]:
        X = real_noise.series(name)
        split, errors, widths = int(0.6 * len(X)), {}, {}
        for noise in ("gaussian", "robust"):
            model = GISelector(GraphicalInteractionVAR(noise=noise), search="stepwise")
            mean, std = model.fit(X[:split]).predict(X, return_std=True)
            quantile = stats.norm.ppf(1 - ALPHA / 2)
            if volatility := fit_result(model).volatility:
                quantile = student_quantiles(1 - ALPHA / 2, volatility.df)
            errors[noise], widths[noise] = X[1:] - mean[:-1], (quantile * std)[split - 1 : -1]
            # These are the intervals that forecast_interval gives from each row.
            lower, upper = model.forecast_interval(1, X[:-1])
            np.testing.assert_allclose((upper - lower)[0] / 2, widths[noise][-1], rtol=5e-3)
        errors["arch"] = errors["robust"]
        widths["arch"] = np.transpose([arch_widths(x, split - 1) for x in errors["arch"].T])
        # Turbulence is the mean square of the standardised errors in the ten rows before.
        sizes = np.mean((errors["gaussian"] / errors["gaussian"].std(axis=0)) ** 2, axis=1)
        recent = np.convolve(sizes, np.ones(10))[split - 2 : len(sizes) - 1]
        turbulent = recent >= np.quantile(recent, 0.8)
        scores = {x: interval_score(errors[x][split - 1 :], widths[x]) for x in widths}
        inside = {x: np.abs(errors[x][split - 1 :]) < widths[x] for x in widths}
        table.append(
            [np.log(scores["robust"] / scores[x]).mean() for x in ("gaussian", "arch")]
            + [inside["robust"].mean(), *(inside[x][turbulent].mean() for x in widths)]
        )
        yield row(name, table[-1])
    yield row("all", np.mean(table, axis=0))


def row(name, values):
    columns = ["covers", "turbulent fifth: Gaussian", "robust", "arch"]
    return {
        "data": name,
        "against Gaussian": f"{np.expm1(values[0]):+.1%}",
        "against arch": f"{np.expm1(values[1]):+.1%}",
        **{column: f"{x:.1%}" for column, x in zip(columns, values[2:], strict=True)},
    }
