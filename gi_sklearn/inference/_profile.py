"""Describe a fit: how strong its edges are, and how its order compares."""

from typing import Any

import numpy as np

from gi_sklearn._models import fitted_model, fitted_selector
from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.tally import Tally
from gi_sklearn._solvers.entries import Structure, complete_graph
from gi_sklearn._threads import one_blas_thread
from gi_sklearn._typing import Floats, Table


def edge_strengths(model: Any) -> Floats:
    """Return each pair's root mean partial coherence over frequency.

    At order 0 this is the size of the partial correlation.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector

    Returns
    -------
    ndarray of shape (d, d)
        Symmetric, in [0, 1], and zero off the graph and on the diagonal.
    """
    fitted = fitted_model(model)
    freqs = warped_grid(32 * fitted.order_ + 1).angles / (2 * np.pi)
    total = sum(
        fitted.process_.partial_coherence(part).sum(axis=0)
        for part in np.array_split(freqs, 4 * fitted.order_ + 1)
    )
    return np.sqrt((total + np.transpose(total)) / (2 * len(freqs))) * fitted.graph_


@one_blas_thread()
def criterion_by_order(selector: Any) -> Table:
    """Return the selector's criterion at each order, for three graphs.

    The cross order is the one on offer that is nearest the winner's. An entry is NaN
    where the data does not support the model, or its fit fails.

    Parameters
    ----------
    selector : fitted GISelector

    Returns
    -------
    dict of columns, with a row for each order searched
        ``order``, and the criterion of the ``selected``, ``complete`` and ``empty`` graphs.
    """
    selector = fitted_selector(selector)
    problem = Problem.from_record(selector._problem_)
    nearest = [problem.nearest(order, selector.cross_order_) for order in problem.orders]
    complete = complete_graph(problem.n_series)
    table: Table = {"order": np.array(problem.orders)}
    graphs = {"selected": selector.graph_, "complete": complete, "empty": complete & False}
    for name, graph in graphs.items():
        fits = (Tally(1).fit(problem, Structure(*lags, graph)) for lags in nearest)
        table[name] = np.array([fit.criterion if fit else np.nan for fit in fits])
    return table
