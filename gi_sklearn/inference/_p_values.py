"""From a test's statistic to a p-value that keeps its level in small samples, alone or in a table.

A fit with k coefficients in an equation understates the noise variance by about k / n, which
inflates every statistic. Regression allows for that by the residual degrees of freedom and an F
reference, and likelihood ratios by Bartlett's factor, the statistic's mean over its degrees of
freedom. Both are extended to graphs here. That extension is our own, and is checked by
``benchmarks/calibration/small_samples.py``. All corrections fade as 1 / n.

Draw a vertex for each series at each time, and a link for each active entry. For white noise, an
expansion of log det Σ in the sample correlations gives the deviance from the empty model a mean of
``q + t / n``, where q counts the links of one time step and t its triangles. So a link costs a
row for each neighbour that its two ends share, as a partial correlation does for each series given.
The allowances for persistence, missing cells and short recordings are rules of thumb. Where a
deviance is biased too much for them, `_deviance` simulates its distribution.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.result import FitResult
from gi_sklearn._process.moments import taper_weights, untapered_rows
from gi_sklearn._process.structure import Structure
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn._utils.validation import check_choice
from gi_sklearn.inference._deviance import Design, null_moments

# A model with more coefficients than rows is still left this share, so that p-values exist.
_LEAST_SHARE = 0.02
# The mean costs a row, and Bartlett's factor for a correlation, n / (n - 2.5), another 1.5.
_BASE_COST = 2.5
# Each series involved costs this many rows per unit of its largest squared autocorrelation.
_PERSISTENCE_COST = 0.7
# A deviance is simulated if its bias may pass half a standard deviation, or if there are under 20
# rows for each lag. Otherwise the expansion does as well. Both are rules of thumb.
_LARGE_BIAS, _ROWS_PER_LAG = 0.5, 20
# Under this many rows for each coefficient, too many simulated fits fail.
_FEWEST_ROWS = 2


class ChiSquareResult(NamedTuple):
    """A test whose statistic is χ² under the null hypothesis, given many rows.

    Attributes
    ----------
    statistic : float
    df : int
    p_value : float
        For Granger and deviance tests it includes a small-sample correction.
    """

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> ChiSquareResult:
    """Complete a test; with no degrees of freedom there is nothing to reject."""
    if df == 0:
        return ChiSquareResult(0.0, 0, 1.0)
    statistic = max(float(statistic), 0.0)
    return ChiSquareResult(statistic, int(df), float(special.chdtrc(df, statistic)))


def chi_square_table(statistic: Floats, df: Ints, p_value: Floats, adjust: str = "holm") -> Table:
    """Return the columns of a family of tests, with adjusted p-values.

    Of m p-values, Holm multiplies the k-th smallest by m - k + 1, and then raises it to the largest
    before it. That bounds the chance of any false rejection, however the tests are related. "fdr"
    is Benjamini and Hochberg's rule, which bounds the expected share of false ones.

    References
    ----------
    .. [1] Holm, S. (1979). A simple sequentially rejective multiple test procedure.
       Scandinavian Journal of Statistics 6, 65-70.
    """
    ranks, adjusted = np.argsort(p_value, kind="stable"), np.empty(len(df))
    adjusted[ranks] = np.maximum.accumulate(p_value[ranks] * np.arange(len(df), 0, -1)).clip(max=1)
    if check_choice(adjust, "adjust", ("holm", "fdr")) == "fdr" and len(df):
        adjusted = stats.false_discovery_control(p_value)
    return {"statistic": statistic, "df": df, "p_value": p_value, "p_adjusted": adjusted}


def rows_per_coefficient(result: FitResult, structure: Structure) -> float:
    """Return the untapered rows with a full history for each coefficient of an equation."""
    rows = round(untapered_rows(result.effective_rows, result.taper)) * result.history_shares[-1]
    # An entry at a lag serves two equations. At lag 0 a series is regressed on its neighbours.
    lagged = structure.active[1:].sum(axis=(0, 1)) + structure.active[1:].sum(axis=(0, 2))
    return rows / max(lagged.max() / 2, structure.active[0].sum(axis=0).max())


def _links(structure: Structure) -> Bools:
    """Return ``(2 p + 1, d, d)`` links, where ``[p + u, i, j]`` joins i to j, u rows before."""
    active = structure.active
    links = np.concatenate([active[:0:-1].transpose(0, 2, 1), active])
    np.fill_diagonal(links[structure.order], False)
    return links


def _shared_neighbours(links: Bools) -> Floats:
    """Count the neighbours that two vertices share: the convolution of `links` with itself."""
    size, order = 2 * len(links), len(links) // 2
    spectrum = np.fft.rfft(links, size, axis=0)
    return np.fft.irfft(spectrum @ spectrum, size, axis=0)[order : 3 * order + 1].round()


def _lag_weights(covariance: Covariance, result: FitResult, order: int) -> Floats:
    """Return the variance of a sample correlation at lags -p to p, over that at lag 0.

    One recording has fewer pairs of rows at longer lags, but the same divisor.
    """
    if result.history_shares[-1] < 1 or covariance.n > 1000 * order:
        return np.ones(2 * order + 1)
    squares = taper_weights(np.array([0, round(covariance.n) + order]), result.taper) ** 2
    sums = signal.correlate(np.pad(squares, order), squares, "valid")
    return sums / sums[order]


def _left(covariance: Covariance, result: FitResult, cost: Floats) -> Floats:
    """Return the share of the rows that `cost` leaves.

    Rows with a short history do not pay for the longest lags. Missing cells count several times,
    as the fit also chooses their values.
    """
    rows = covariance.n * result.observed_share**3
    if covariance.short_histories is not None:  # Otherwise n has left such rows out.
        rows *= covariance.short_histories[-1]
    return np.maximum(1 - cost / rows, _LEAST_SHARE)


def _memory(result: FitResult) -> Floats:
    """Return each series' largest squared autocorrelation."""
    own = np.einsum("uii->ui", result.sample_autocovariances)
    return ((own[1:] / own[0]) ** 2).max(axis=0, initial=0)


def _extra_costs(result: FitResult, graph: Bools) -> Floats:
    """Return the ``(d, d)`` rows that each pair's test costs besides the mean and its coefficients.

    Persistent series cost more. Each lag after the first gains a row, because Yule-Walker pads one
    recording with zeros.
    """
    memory = _memory(result)
    shared = (graph * memory) @ graph + memory + memory[:, None]
    padding = max(result.structure.order - 1, 0) * (result.history_shares[-1] >= 1)
    return _PERSISTENCE_COST * shared - padding


def _wald_growth(x: Floats | float) -> Floats | float:
    """Return the deviance over Wald's statistic n x.

    These are the first terms of ``log((1 - x) / (1 - 2 x)) / x``, which itself has a pole at 1/2.
    """
    return 1 + 3 / 2 * x + 7 / 3 * x**2


def edge_factors(covariance: Covariance, result: FitResult, pairs: Ints) -> Floats:
    """Return Bartlett's factor for the test of each pair."""
    structure = covariance.structure
    order, links, (i, j) = structure.order, _links(structure), pairs.T
    present, lags = structure.graph[i, j], np.arange(-order, order + 1)
    tested = np.where(present, links[:, i, j], (np.abs(lags) <= structure.cross_order)[:, None])
    n_lags = tested.sum(axis=0)
    # Two lags of one pair close two triangles, if they are at most p apart.
    near = (np.abs(lags - lags[:, None]) <= order) - np.eye(len(lags))
    others = links & ~np.eye(structure.n_series, dtype=bool)
    cost = ((_shared_neighbours(others)[:, i, j] + near @ tested) * tested).sum(axis=0) / n_lags
    cost += _BASE_COST + _extra_costs(result, structure.graph)[i, j]
    # The first rows of recordings pay a part of it. The power was set by simulation.
    if covariance.short_histories is not None:
        cost *= covariance.short_histories[-1] ** 0.25
    # On the complete graph the cost is 3/2 of an equation's coefficients, hence this power.
    factor = _left(covariance, result, cost / 1.5) ** -1.5
    return factor * (_lag_weights(covariance, result, order) @ tested / n_lags)


def edge_p_values(
    covariance: Covariance, result: FitResult, pairs: Ints, statistic: Floats, df: Ints
) -> Floats:
    """Return the p-values of `Covariance.edge_statistics`.

    For a partial correlation r, the score statistic is ``n r²``, Wald's ``n r² / (1 + r²)``, and
    the deviance ``-n log(1 - r²)``. Each statistic is turned into a deviance by the first
    terms of that relation, and divided by Bartlett's factor.
    """
    x, present = statistic / covariance.n, covariance.structure.graph[*pairs.T]
    growth = np.where(present, _wald_growth(x), 1 + x / 2 + x**2 / 3)
    factor = edge_factors(covariance, result, pairs)
    return special.chdtrc(np.maximum(df, 1), statistic * growth / factor)


def _mean_deviance(covariance: Covariance, result: FitResult, structure: Structure) -> float:
    """Return the mean deviance between the empty model and this one, if the empty one holds.

    An equation that grows to k coefficients has ``-n log(1 - k / n)``, or ``k + k² / 2 n`` to
    second order. Each series gets the k at which that matches the costs of its links.
    """
    links = _links(structure)
    weighted = links * _lag_weights(covariance, result, structure.order)[:, None, None]
    # A triangle is shared by three links, and a link by two series.
    # A deviance averages the extra costs from the smaller model up to the larger.
    costs = _shared_neighbours(links) / 3 + _BASE_COST + _extra_costs(result, structure.graph) / 2
    counts = weighted.sum(axis=(0, 2))
    mean_cost = (weighted * costs).sum(axis=(0, 2)) / np.where(counts, counts, 1)
    left = _left(covariance, result, 2 * mean_cost)
    return float(counts / 2 @ (1 / special.exprel(np.log(left))))


def deviance_p_value(
    covariance: Covariance,
    result: FitResult,
    small: Structure,
    large: Structure,
    statistic: float,
    spread: float,
) -> float:
    """Return the p-value of `deviance_test`, given the fit of either model.

    For short recordings the statistic is a score statistic if the smaller model was fitted, and
    else Wald's. `spread` is its variance over that of χ².
    """
    df = large.n_parameters - small.n_parameters
    is_score = covariance.structure.n_parameters == small.n_parameters
    design = Design.like(result)
    if is_score:  # The larger model has not chosen the values of any missing cells.
        result = result._replace(observed_share=1.0)
    inner, outer = (_mean_deviance(covariance, result, x) for x in (small, large))
    factor = (outer - inner) / df
    # Each series of an equation costs about r² / (1 - r²) rows, which outgrows the expansion.
    persistence = (large.graph.sum(axis=0).max() + 1) * design.root**2 / (1 - design.root**2)
    bias = (abs(factor - 1) + persistence / covariance.n / 2) * np.sqrt(df / 2)
    is_rough = bias > _LARGE_BIAS or covariance.n < _ROWS_PER_LAG * (large.order + 1)
    if is_rough and rows_per_coefficient(result, large) >= _FEWEST_ROWS:
        moments = null_moments(design, covariance.structure, large if is_score else small)
        if moments is not None:
            mean, variance = moments
            scale = spread * variance / mean / 2
            return float(special.chdtrc(mean / scale, statistic / scale))
    if covariance.short_histories is not None:
        spare = large.order - small.order
        kept = np.pad(_links(small), ((spare, spare), (0, 0), (0, 0)))
        tested = _links(large) & ~kept
        if is_score:
            # A score fits none of the tested links, so they cost each other nothing.
            costs = _shared_neighbours(kept)[tested]
            factor = float(_left(covariance, result, costs.mean() / 1.5) ** -1.5)
        else:  # The statistic is spread over its series, as that of an edge is over two.
            n_series = max(tested.any(axis=(0, 2)).sum(), 2)
            factor /= float(_wald_growth(2 * statistic / n_series / covariance.n))
    return float(special.chdtrc(df / spread, statistic / factor / spread))


def granger_p_values(
    covariance: Covariance, result: FitResult, caused: Ints, causing: Ints, wald: Floats, df: Ints
) -> Floats:
    """Return the p-values of Wald statistics, each for a row of `caused` and of `causing`.

    On the complete graph this is the F test of a regression, or for several caused series
    McKeon's F approximation to the Hotelling-Lawley trace. Otherwise an edge's equation counts
    the lags of its two ends, of the neighbours that they share, and of the other causing series
    that are linked to it. Equations that share no such neighbours count as independent.
    """
    structure, n, df = covariance.structure, covariance.n, np.maximum(df, 1)
    order, near = structure.order, structure.graph + np.eye(structure.n_series)

    def at(of_pairs: Floats, rows: Ints = caused, columns: Ints = causing) -> Floats:
        return of_pairs[rows[:, :, None], columns[:, None]]

    linked = at(near)

    def over_edges(of_cells: Floats) -> Floats:
        return (of_cells * linked).sum(axis=(1, 2)) / linked.sum(axis=(1, 2)).clip(1)

    apart = at(1 - near, causing, causing)
    n_series = over_edges(at(near @ near) + linked @ apart).clip(2)
    extras = at(_extra_costs(result, structure.graph))
    extras += _PERSISTENCE_COST * (linked * _memory(result)[causing][:, None]) @ apart
    # Unlike Bartlett's factor, the degrees of freedom of a regression lose just 1 to the mean.
    cost = order * n_series + over_edges(extras) + 1
    if covariance.short_histories is not None:  # The first rows inform the fit, but bias it too.
        cost /= np.sqrt(covariance.short_histories[-1])
    residual = n * _left(covariance, result, cost)
    # The equations whose noise covariance is inverted together, and the tests in each equation.
    m = over_edges(at(near, caused, caused) @ linked).clip(1)
    each = df / linked.any(axis=2).sum(axis=1).clip(1)
    spare = np.maximum(residual - m, 4)  # The approximation needs the trace to have a variance.
    spread = (spare + each - 1) * (spare + m - 1) / ((spare - 3) * spare)
    second_df = 4 + (df + 2) / (spread - 1)
    return special.fdtrc(df, second_df, wald / n * (spare - 1) / df * second_df / (second_df - 2))
