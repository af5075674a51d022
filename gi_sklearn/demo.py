"""Select a model of US macroeconomic data and forecast: ``python -m gi_sklearn.demo``."""

import argparse
from importlib.util import find_spec

from gi_sklearn import GISelector, plotting
from gi_sklearn._text import aligned
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.inference import edge_strengths

_STEPS = 4


def _graph(selector: GISelector, names: list[str]) -> str:
    strengths = edge_strengths(selector)
    edges = sorted(selector.edges_, key=lambda edge: -strengths[edge])
    rows = [[f"{names[a]} -- {names[b]}", f"{strengths[a, b]:.2f}"] for a, b in edges]
    return aligned([["edge", "strength"], *rows])


def _ranking(selector: GISelector, names: list[str]) -> str:
    rows = [["edges added (+) or removed (-)", "order", "BIC", "weight"]]
    columns = (selector.results_[name] for name in ("edges", "order", "criterion", "weight"))
    for edges, order, bic, weight in zip(*columns, strict=True):
        changes = [
            f"{'+' if (a, b) in edges else '-'} {names[a]} -- {names[b]}"
            for a, b in sorted(set(edges) ^ set(selector.edges_))
        ]
        rows.append([", ".join(changes) or "none", str(order), f"{bic:.2f}", f"{weight:.2f}"])
    return aligned(rows)


def _forecast(selector: GISelector, names: list[str]) -> str:
    mean, (lower, upper) = selector.forecast(_STEPS), selector.forecast_interval(_STEPS)
    rows = [["quarters ahead", *(str(h + 1) for h in range(_STEPS))]]
    for name, *columns in zip(names, mean.T, lower.T, upper.T, strict=True):
        cells = (f"{m:.1f} [{low:.1f}, {high:.1f}]" for m, low, high in zip(*columns, strict=True))
        rows.append([name, *cells])
    return aligned(rows)


def main(arguments: list[str] | None = None) -> None:
    """Run the demo; `arguments` stand in for the command line."""
    parser = argparse.ArgumentParser(prog="python -m gi_sklearn.demo", description=__doc__)
    parser.add_argument("--figure", default="gi_demo.png", help="where to save the picture")
    path = parser.parse_args(arguments).figure

    macro = load_us_macro()
    names = macro.feature_names
    selector = GISelector(n_best=5).fit(macro.data)
    proof = "proven best" if selector.optimal_ else "the best found"
    print(f"US quarterly changes, {macro.quarters[0]} to {macro.quarters[-1]} (FRED and BLS)")
    print(f"\nGraph at order {selector.order_}, {proof} in {selector.n_fits_} fits")
    print(_graph(selector, names))
    print(f"\nRanking\n{_ranking(selector, names)}")
    print(f"\nForecast with 95% intervals\n{_forecast(selector, names)}")

    if find_spec("matplotlib") is None:
        print("\nInstall the plot extra to get a picture too.")
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    axes = figure.subplot_mosaic("gab;gcd", width_ratios=[2.1, 1, 1])
    plotting.plot_graph(selector, axes["g"], names=names)
    panels = [axes[key] for key in "abcd"]
    plotting.plot_forecast(selector, 8, macro.data, panels, series=[0, 1, 2, 4], names=names)
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        parser.exit(1, f"\nCould not save the picture: {error}. Pass another --figure.\n")
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
