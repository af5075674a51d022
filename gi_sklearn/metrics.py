"""Scores for forecasts and for graphs."""

from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._input.series import read_series
from gi_sklearn._input.tables import column_labels, is_frame
from gi_sklearn._models import unwrap

__all__ = ["edge_f1", "neg_forecast_mse"]


def _like(values: Any, table: Any) -> Any:
    """Give an array the column names of the table that it stands for."""
    if is_frame(table, "pandas"):
        return type(table)(values, index=table.index, columns=table.columns)
    if is_frame(table, "polars"):
        return type(table)(values, schema=column_labels(table), orient="row")
    return values


def neg_forecast_mse(estimator: Any, X: Any, y: Any = None, groups: Any = None) -> float:
    """Return minus the mean squared error of the forecasts, in the units of `X`.

    Each forecast is compared with the row that it is for, `horizon` rows on in the
    same recording. Pass this function itself as ``scoring=``.

    Parameters
    ----------
    estimator : fitted GraphicalInteractionVAR or GISelector, or a Pipeline ending in one
        A pipeline's transformers are undone with their ``inverse_transform``.
    X : array-like or DataFrame of shape (T, d)
        Missing targets are left out.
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
    stages = [X]
    for step in transformers:
        if not hasattr(step, "inverse_transform"):
            raise TypeError(
                f"The pipeline's {type(step).__name__} has no inverse_transform, so "
                "forecasts cannot be put in the units of X. Apply it before the pipeline."
            )
        stages.append(step.transform(stages[-1]))
    forecasts = model.predict(stages[-1], groups=groups)
    for step, stage in zip(transformers[::-1], stages[:0:-1], strict=True):
        forecasts = np.asarray(step.inverse_transform(_like(forecasts, stage)))

    series, horizon = read_series(X, groups), model.horizon
    recording = np.repeat(np.arange(len(series.bounds) - 1), np.diff(series.bounds))
    targets = series.values[horizon:]
    usable = (recording[horizon:] == recording[:-horizon])[:, None] & ~np.isnan(targets)
    if not usable.any():
        raise ValueError(
            f"X has no observed row that is horizon={horizon} rows after another in its "
            "recording, so there is nothing to score. Use longer test folds."
        )
    return -float(np.mean((targets - forecasts[:-horizon])[usable] ** 2))


def _request_groups() -> Any:
    request = MetadataRequest(owner="neg_forecast_mse")
    request.score.add_request(param="groups", alias=True)
    return request


neg_forecast_mse.get_metadata_routing = _request_groups  # type: ignore[attr-defined]


def edge_f1(true_graph: Any, model: Any) -> float:
    """Return the F1 score of a model's edges against a known graph.

    Parameters
    ----------
    true_graph : pairs, adjacency matrix of shape (d, d), or networkx graph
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
        fitted = unwrap(model)[1]
        vertices, found = Vertices.of(fitted), fitted.graph_
    true = read_graph(true_graph, vertices, "true_graph")
    total = true.sum() + found.sum()
    return float(2 * (true & found).sum() / total) if total else 1.0
