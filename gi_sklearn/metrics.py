"""Scores: the mean squared error of forecasts, and the F1 score of a graph's edges.

Forecasts made behind a pipeline's transformers are put back in the units of its input.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from gi_sklearn._base.inner_model import fitted_model, modelled_columns, unwrap
from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._input.labelling import like
from gi_sklearn._input.panels import all_rows, join_recordings, read_groups
from gi_sklearn._utils.bounds import positions
from gi_sklearn._utils.typing import Floats

# A value is unchanged if it moves by no more than the rounding of single precision, and a share
# of its column's range. That share is a rule of thumb, for inverses that are only approximate.
_ROUNDING, _SHARE_OF_RANGE = 1e-6, 1e-4
__all__ = ["edge_f1", "neg_forecast_mse"]


def _keeps(values: Floats, original: Floats) -> bool:
    """Say whether `values` hold every observed cell of `original`."""
    if values.shape != original.shape:
        return False
    spread = np.fmax.reduce(original) - np.fmin.reduce(original)
    close = np.abs(values - original) <= _SHARE_OF_RANGE * spread + _ROUNDING * np.abs(original)
    return bool((close | np.isnan(original)).all())


def _inverts(step: Any, table: Any, before: Floats, output: Any) -> bool:
    """Say whether a step's inverse returns to the units of its input.

    A projection or a clipped scaling loses part of its input, so no inverse gives that back.
    It passes if its inverse is not the identity, and transforming again gives the same output.
    """
    after = all_rows(output)
    returned = all_rows(step.inverse_transform(like(after.copy(), output)))
    if _keeps(returned, before):
        return True
    if returned.shape != before.shape or _keeps(returned, after):
        return False
    return _keeps(all_rows(step.transform(like(returned.copy(), table))), after)


def _through(transformers: list[Any], X: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """Return `X` after the transformers, and each one that changes its units, with its output."""
    stages = []
    for step in transformers:
        table, before = X, all_rows(X)
        X = step.transform(copy.deepcopy(table))  # A step may work in place.
        if _keeps(all_rows(X), before):  # It only fills missing cells, so it needs no inverse.
            continue
        name = type(step).__name__
        if not hasattr(step, "inverse_transform"):
            raise TypeError(f"{name} has no inverse_transform. Apply it before the pipeline.")
        if not _inverts(step, table, before, X):
            raise ValueError(
                f"The inverse_transform of the pipeline's {name} does not give X back, so "
                "forecasts cannot be put in the units of X. If it has an inverse, give that as "
                "inverse_func=. If not, apply it before the pipeline."
            )
        stages.append((step, X))
    return X, stages


def _undo(stages: list[tuple[Any, Any]], forecasts: Floats) -> Floats:
    """Return forecasts in the units before the stages. Those that are NaN stay so."""
    for step, output in stages[::-1]:
        absent = np.isnan(forecasts)
        # Not every inverse takes NaN, so the step's own output stands in for absent forecasts.
        table = like(np.where(absent, all_rows(output), forecasts), output)
        with np.errstate(all="ignore"):  # What is not finite gets the error below.
            forecasts = all_rows(step.inverse_transform(table))
        if forecasts.shape != absent.shape:  # A projection: only whole rows can be traced back.
            absent = np.asarray(absent.all(axis=1, keepdims=True))
        if not (np.isfinite(forecasts) | absent).all():
            raise ValueError(
                f"Some forecasts lie outside what the pipeline's {type(step).__name__} can "
                "undo, so they have no value in the units of X. Apply it before the pipeline."
            )
        forecasts = np.where(absent, np.nan, forecasts)
    return forecasts


def neg_forecast_mse(estimator: Any, X: Any, y: Any = None, groups: Any = None) -> float:
    """Return minus the mean squared error of the forecasts, in the units of `X`.

    Each forecast is compared with the row that it is for, `horizon` rows on in the
    same recording. Pass this function itself as ``scoring=``.

    Parameters
    ----------
    estimator : fitted estimator of this package, or a Pipeline ending in one
        A pipeline's transformers are undone with their ``inverse_transform``, which is
        checked on `X`. One that only fills missing cells needs none.
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        Missing targets are left out, and so are those that have no forecast.
    y : None
        Ignored.
    groups : array-like of shape (T,), optional
        Labels of independent recordings. They are requested under metadata routing.

    Returns
    -------
    float
        The mean over all series and rows, so larger is better.
    """
    transformers, model = unwrap(estimator)
    transformed, stages = _through(transformers, X)
    hindcast = all_rows(model.hindcast(transformed, groups=groups))
    # Covariates have no forecast, but the transformers' inverses need all the columns.
    forecasts = np.full((len(hindcast), model.n_features_in_), np.nan)
    forecasts[:, modelled_columns(model)] = hindcast
    forecasts = _undo(stages, forecasts)

    table, bounds = join_recordings(X)
    bounds = read_groups(groups, len(forecasts)) if bounds is None else bounds
    horizon = fitted_model(model).horizon
    errors = table.values - forecasts
    # The first `horizon` rows of a recording have no forecast origin within it.
    usable = (positions(bounds) >= horizon)[:, None] & ~np.isnan(errors)
    if not usable.any():
        raise ValueError(
            f"X has no observed row that is horizon={horizon} rows after another in its "
            "recording, so there is nothing to score. Use longer test folds."
        )
    return -float(np.mean(errors[usable] ** 2))


def _request_groups() -> Any:
    """Ask scikit-learn's metadata routing for `groups`, as a scorer object would."""
    request = MetadataRequest(owner="neg_forecast_mse")
    request.score.add_request(param="groups", alias=True)
    return request


neg_forecast_mse.get_metadata_routing = _request_groups  # type: ignore[attr-defined]


def edge_f1(true_graph: Any, model: Any) -> float:
    """Return the F1 score of a model's edges against a known graph.

    Parameters
    ----------
    true_graph : pairs, adjacency matrix of shape (d, d), networkx graph or dict
        Of a dict such as `edge_lags_`, only the edges count.
    model : fitted estimator, or bool ndarray of shape (d, d)
        The graph that was found.

    Returns
    -------
    float
        The harmonic mean of precision and recall; 1 if both graphs are empty.
    """
    if isinstance(model, np.ndarray):
        vertices = Vertices(len(model), None)
        found = read_graph(model, vertices, "model")
    else:
        fitted = fitted_model(unwrap(model)[1])
        vertices, found = Vertices.of(fitted), fitted.graph_
    edges = list(true_graph) if isinstance(true_graph, Mapping) else true_graph
    true = read_graph(edges, vertices, "true_graph")
    # F1 = 2 |true ∩ found| / (|true| + |found|). Counting each edge twice leaves it unchanged.
    total = true.sum() + found.sum()
    return float(2 * (true & found).sum() / total) if total else 1.0
