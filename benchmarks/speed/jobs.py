"""Jobs for `isolated.race`. They name the package's parts late, as releases differ in those."""

import gi_sklearn


def _model(name, settings):
    if isinstance(inner := settings.get("estimator"), tuple):
        settings = settings | {"estimator": _model(*inner)}
    return getattr(gi_sklearn, name)(**settings)


def fitting(name, settings, X, groups=None):
    """Fit the estimator `name`. An inner estimator is given as its name and settings too."""

    def call():
        model = _model(name, settings).fit(X, groups=groups)
        return {x: getattr(model, f"{x}_", None) for x in ("bic", "graph", "order", "optimal")}

    return call


def measuring(recordings):
    """Learn a group's graph, and measure each recording's links."""

    def call():
        model = gi_sklearn.GIConnectivity()
        model.fit_transform(recordings)
        return {"bic": model.estimator_.bic_, "graph": model.graph_}

    return call


def calling(name, settings, X, method, *arguments):
    """Call a method of a fitted estimator, or a function of `inference`."""
    model = _model(name, settings).fit(X)
    bound = getattr(model, method, None) or getattr(gi_sklearn.inference, method).__get__(model)

    def call():
        bound(*arguments)
        return {}

    return call


def simulating(sizes):
    """Call `make_graphical_var`."""
    make = gi_sklearn.datasets.make_graphical_var
    return lambda: dict(zip(["X", "graph"], make(**sizes), strict=False))
