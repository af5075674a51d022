"""Standard errors of a fit's parameters, and tests of its edges and of nested models."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from gi_sklearn._base.inner_model import fit_result, fitted_model
from gi_sklearn._fit.covariance import is_robust
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process.structure import Structure, complete_graph, pairs_of
from gi_sklearn._solvers.estimate import is_identifiable
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Floats, Table
from gi_sklearn._utils.validation import check_choice, check_result_size
from gi_sklearn.inference import _p_values
from gi_sklearn.inference._assumptions import check_joint_test, checked_covariance
from gi_sklearn.inference._deviance import deviance

# Two fits of the same data agree to rounding in what no model affects. Moments that EM has filled
# in under two different models agree only roughly; that tolerance is a rule of thumb.
_SAME, _SAME_AFTER_EM = 1e-9, 0.1


@one_blas_thread()
def standard_errors(model: Any, *, cov_type: str = "auto") -> Any:
    """Return asymptotic standard errors, in the data's units.

    They follow section 4.2 of [1]_, with the effective rows.
    What the graph fixes at zero has a standard error of zero.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    Bunch
        ``inverse_covariances`` of shape (p + 1, d, d) and ``coef`` of shape (p, d, d).

    References
    ----------
    .. [1] Eichler, M. (2006). Fitting graphical interaction models to multivariate time series.
       Proceedings of the 22nd Conference on Uncertainty in Artificial Intelligence.
    """
    covariance = checked_covariance(model, cov_type)
    (inverse, coef), scale = covariance.variances(), covariance.scale
    inverse, coef = np.sqrt(inverse) / np.outer(scale, scale), np.sqrt(coef)
    return Bunch(inverse_covariances=inverse, coef=coef * scale[:, None] / scale)


@one_blas_thread()
def parameter_covariance(
    model: Any, of: str = "inverse_covariances", *, cov_type: str = "auto"
) -> Floats:
    """Return the full asymptotic covariance of one of the two parameterisations.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
    of : {"inverse_covariances", "coef"}, default="inverse_covariances"
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    ndarray of shape (size, size)
        The covariance of ``model.inverse_covariances_.ravel()`` or of
        ``model.coef_.ravel()``. Its rank is at most the number of parameters.
    """
    check_choice(of, "of", ("inverse_covariances", "coef"))
    covariance, of_coef = checked_covariance(model, cov_type), of == "coef"
    order, scale = covariance.fit.order, covariance.scale
    units = scale[:, None] / scale if of_coef else 1 / np.outer(scale, scale)
    units = np.tile(units.ravel(), order if of_coef else order + 1)
    units *= np.sqrt(covariance.inflation()[of_coef]).ravel()
    # The coefficients' covariance may be formed beside that of the complete graph.
    check_result_size((1 + of_coef) * len(units) ** 2, "standard_errors", "Use")
    if of_coef:
        matrix = covariance.coef_covariances(np.arange(len(units))[None])[0]
    else:
        matrix = covariance.inverse_covariance()
    matrix *= units[:, None]
    matrix *= units
    return matrix


@one_blas_thread()
def edge_tests(model: Any, *, cov_type: str = "auto", adjust: str = "holm") -> Table:
    """Test, for each pair of series, that it has no edge, given the rest of the graph.

    An edge in the graph gets the Wald test of dropping its lags, and an absent one the score
    test of adding it with all lags up to the cross order. Both approximate the change of
    deviance, and need no refit. The p-values have a small-sample correction of Bartlett's type.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.
    adjust : {"holm", "fdr"}, default="holm"
        Holm's adjustment bounds the chance of any false finding. Benjamini and Hochberg's bounds
        their expected share, and finds more.

    Returns
    -------
    dict of columns, with d (d - 1) / 2 rows
        ``edge``, ``in_graph``, ``statistic``, ``df``, ``p_value``, and ``p_adjusted``
        over all pairs. ``df`` counts the lags tested, which for an edge are
        its ``edge_lags_``, less any that gaps leave unobserved.
    """
    model = fitted_model(model)
    pairs = pairs_of(complete_graph(model.n_features_in_))
    covariance = checked_covariance(model, cov_type, corrected=fit_result(model).structure)
    statistic, df = covariance.edge_statistics(pairs)
    p_values = _p_values.edge_p_values(covariance, fit_result(model), pairs, statistic, df)
    table = {"edge": Vertices.of(model).edges(pairs.tolist()), "in_graph": model.graph_[*pairs.T]}
    return table | _p_values.chi_square_table(statistic, df, p_values, adjust)


def _same_data(small: FitResult, large: FitResult) -> bool:
    """Say whether two fits of the same columns had the same rows, taper and shrinkage."""
    first, second, tolerance = small.observed_covariance, large.observed_covariance, _SAME
    if first is None or second is None:  # Stored in format 1, from data with gaps.
        first, second = small.sample_autocovariances[0], large.sample_autocovariances[0]
        tolerance = _SAME_AFTER_EM
    scale = np.sqrt(first.diagonal())
    alike = (np.abs(first - second) <= tolerance * np.outer(scale, scale)).all()
    if (one := small.weighting) and (other := large.weighting):
        # Weights can differ with the order, and the test uses only the larger model's. The medians
        # and mean deviations are those of the rows before any weights.
        changes = np.abs([one.centre - other.centre, one.scale - other.scale])
        alike = (changes <= _SAME * one.scale).all() and small.taper == large.taper
    same_rows = alike and np.isclose(small.effective_rows, large.effective_rows)
    same_shrinkage = abs(small.shrinkage - large.shrinkage) <= _SAME
    return bool(same_rows and same_shrinkage and small.cross_shrinkage == large.cross_shrinkage)


def _check_nested(model: Any, larger: Any) -> None:
    """Refuse two models unless they fit the same data, and `larger` has every active entry."""
    small, large = fit_result(model), fit_result(larger)
    labels, others = (Vertices.of(fitted_model(x)).labels for x in (model, larger))
    if labels == others and (small.weighting is None) != (large.weighting is None):
        which = "model" if small.weighting else "larger"
        remedy = 'Fit both to the same data with noise="robust".'
        if small.volatility is not None and large.volatility is not None:
            remedy = 'The other found even noise. Fit both to the same data with noise="gaussian".'
        raise ValueError(f"Only {which} weighs its rows, so likelihoods do not compare. {remedy}")
    if labels != others or not _same_data(small, large):
        raise ValueError("Fit both models to the same data, with the same taper and shrinkage.")
    inner, outer = small.structure.active, large.structure.active
    if len(inner) > len(outer) or (inner > outer[: len(inner)]).any():
        raise ValueError(
            "The models are not nested: larger must have all the edges and lags of model, and "
            "an order no lower. Pass the smaller model first."
        )


@one_blas_thread()
def deviance_test(
    model: Any, larger: Any = None, *, cov_type: str = "auto"
) -> _p_values.ChiSquareResult:
    """Test a model against a larger one, by the ratio of their Whittle likelihoods.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
        The null hypothesis.
    larger : fitted GraphicalInteractionVAR or GISelector, optional
        A model of the same data that contains it. By default this is the complete graph
        at the same order and cross order. Both must have the same `noise`. If that is "robust",
        the test uses the row weights of `larger`.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if each fit found the classical ones to be wrong.

    Returns
    -------
    ChiSquareResult
        The statistic is the effective rows times the fall of log det Σ. For short
        recordings it is the score statistic, or with `larger` the Wald statistic. The p-value
        has a small-sample correction of Bartlett's type, which for few rows comes from a seeded
        simulation of up to some seconds. Under robust errors or uneven gaps, the statistic is
        divided by the mean variance factor of the entries tested.
    """
    small = fit_result(model).structure
    if larger is None:
        large = Structure(small.order, small.cross_order, complete_graph(small.n_series))
        result = fit_result(model)
        if not is_identifiable(large, result.effective_rows * result.history_shares[-1]):
            raise ValueError(
                f"{result.effective_rows:.0f} effective rows are too few for the complete graph "
                f"at order {small.order}. Use edge_tests, which tests one pair at a time."
            )
        fitted = checked_covariance(model, cov_type, corrected=large)
    else:
        # With missing cells each model has its own expected sample; use the larger's.
        _check_nested(model, larger)
        result = fit_result(larger)
        large = result.structure
        # With few rows, the leverage of a large model can make even noise look uneven.
        if cov_type == "auto" and not is_robust(fit_result(model), cov_type):
            cov_type = "classical"
        fitted = checked_covariance(larger, cov_type, corrected=large)
    if np.isnan(change := deviance(fitted, large if larger is None else small)):
        raise ValueError("The data does not determine the larger model. Use edge_tests.")
    test = _p_values.chi_square(change, large.n_parameters - small.n_parameters)
    if not test.df:
        return test
    check_joint_test(result, large, test.df)
    statistic, spread = test.statistic, 1.0
    if fitted.factors:
        tested = large.active.copy()
        tested[: small.order + 1] &= ~small.active
        # The deviance is a sum of χ² terms times these. Satterthwaite's rule matches two moments.
        factors = fitted.factors.of_entries(tested, is_score=larger is None)
        statistic, spread = statistic / factors.mean(), (factors**2).mean() / factors.mean() ** 2
    p_value = _p_values.deviance_p_value(fitted, result, small, large, statistic, spread)
    return _p_values.ChiSquareResult(float(statistic), test.df, p_value)
