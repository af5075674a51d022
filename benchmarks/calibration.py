"""Whether tests and intervals have their stated levels."""

from collections import defaultdict

import numpy as np

from gi_sklearn import GraphicalInteractionVAR, inference
from gi_sklearn.datasets import make_graphical_var

CYCLE = [(0, 1), (1, 2), (2, 3), (3, 0)]
CHORD = (0, 2)


def _truths():
    """Return a process on a cycle, and one in which series 0 drives series 1 only."""
    cyclic = make_graphical_var(1, 4, order=2, graph=CYCLE, strength=0.8, random_state=0)[2]
    coef = [[[0.5, 0, 0], [0.4, 0.3, 0.2], [0, 0.3, 0.4]]]
    return cyclic, type(cyclic)(coef, np.eye(3))


def _inverse_covariances(process):
    taps, precision = [np.eye(4), *(-process.coef)], np.linalg.inv(process.noise_covariance)
    return np.array(
        [sum(a.T @ precision @ b for a, b in zip(taps, taps[u:], strict=False)) for u in range(3)]
    )


def rates(taper, n_runs, n_rows=2000, missing=0.0, seed=0):
    """Return the share of true nulls rejected at 5%, and of truths inside 95% intervals."""
    cyclic, one_way = _truths()
    inverse, rng, seen = (
        _inverse_covariances(cyclic),
        np.random.default_rng(seed),
        defaultdict(list),
    )

    def holed(X):
        return np.where(rng.random(X.shape) < missing, np.nan, X)

    for _ in range(n_runs):
        X, future = np.split(cyclic.sample(n_rows + 5, rng), [n_rows])
        X = holed(X)
        model = GraphicalInteractionVAR(2, graph=CYCLE, taper=taper).fit(X)
        larger = GraphicalInteractionVAR(2, graph=[*CYCLE, CHORD], taper=taper).fit(X)
        chain = GraphicalInteractionVAR(graph=[(0, 1), (1, 2)], taper=taper)
        chain.fit(holed(one_way.sample(n_rows, rng)))
        adding, dropping = inference.edge_tests(model), inference.edge_tests(larger)
        p_values = {
            "adding an edge": adding["p_value"][~adding["in_graph"]],
            "dropping an edge": dropping["p_value"][dropping["edge"].index(CHORD)],
            "deviance, complete graph": inference.deviance_test(model).p_value,
            "deviance, nested pair": inference.deviance_test(model, larger).p_value,
            "Granger causality": inference.granger_causality(chain, 0, 1).p_value,
            "whiteness": inference.whiteness_test(model, X).p_value,
            "normality": inference.normality_test(model, X).p_value,
        }
        for name, p_value in p_values.items():
            seen[f"rejects: {name}"].append(np.mean(p_value < 0.05))
        errors, kept = inference.standard_errors(model), model.inverse_covariances_ != 0
        lower, upper = model.forecast_interval(5)
        covered = {
            "inverse covariances": (
                np.abs(model.inverse_covariances_ - inverse) < 1.96 * errors.inverse_covariances
            )[kept],
            "coefficients": np.abs(model.coef_ - cyclic.coef) < 1.96 * errors.coef,
            "forecasts, 1 to 5 steps": (lower < future) & (future < upper),
        }
        for name, inside in covered.items():
            seen[f"covers: {name}"].append(inside.mean())
    return {name: float(np.mean(values)) for name, values in seen.items()}


def calibration(quick):
    """Levels in 2,000 runs of 2,000 rows; the last column has 500 runs."""
    n_runs = 5 if quick else 2000
    columns = {f"taper {taper}": rates(taper, n_runs) for taper in (0, 0.1, 0.5)}
    columns["taper 0.1, 15% missing"] = rates(0.1, n_runs // 4, missing=0.15)
    for name in columns["taper 0"]:
        yield {"": name} | {label: f"{found[name]:.1%}" for label, found in columns.items()}
