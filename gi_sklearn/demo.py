"""Select a model of US macroeconomic data and forecast: ``python -m gi_sklearn.demo``."""

import argparse
from importlib.util import find_spec

from gi_sklearn import AdjustedGI, GISelector, plotting
from gi_sklearn._utils.text import aligned
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.inference import edge_strengths

# In quarters: forecast two years, and print three of the steps.
_STEPS, _SHOWN = 8, (1, 4, 8)
# The columns in dollars, which grow by percentages and so are logged. The others are rates.
_DOLLARS = [0, 1, 2, 3]


def _graph(selector: GISelector, names: list[str]) -> str:
    strengths = edge_strengths(selector)
    edges = sorted(selector.edges_, key=lambda edge: -strengths[edge])
    rows = [[f"{names[a]} -- {names[b]}", f"{strengths[a, b]:.2f}"] for a, b in edges]
    return aligned([["edge", "strength"], *rows])


def _quarter(last: str, steps: int) -> str:
    """Return the quarter that is `steps` after `last`, both written as 2009Q3."""
    year, quarter = divmod(4 * int(last[:4]) + int(last[-1]) - 1 + steps, 4)
    return f"{year}Q{quarter + 1}"


def _forecast(model: AdjustedGI, names: list[str], last: str) -> str:
    mean, (lower, upper) = model.forecast(_STEPS), model.forecast_interval(_STEPS)
    rows = [["", *(_quarter(last, steps) for steps in _SHOWN)]]
    for j, name in enumerate(names):
        cell = "{:.0f} [{:.0f}, {:.0f}]" if j in _DOLLARS else "{:.1f} [{:.1f}, {:.1f}]"
        cells = (cell.format(*(x[h - 1, j] for x in (mean, lower, upper))) for h in _SHOWN)
        rows.append([name, *cells])
    return aligned(rows)


def main(arguments: list[str] | None = None) -> None:
    """Run the demo; `arguments` stand in for the command line."""
    parser = argparse.ArgumentParser(prog="python -m gi_sklearn.demo", description=__doc__)
    parser.add_argument("--figure", default="gi_demo.png", help="where to save the picture")
    path = parser.parse_args(arguments).figure

    macro = load_us_macro(levels=True)
    names, last = macro.feature_names, macro.quarters[-1]
    model = AdjustedGI(GISelector(), log=_DOLLARS, difference=1).fit(macro.data)
    selector = model.estimator_
    proof = "proven best" if selector.optimal_ else "the best found"
    print(f"US quarterly series, {macro.quarters[0]} to {last} (FRED and BLS)")
    search = f"{proof} in {selector.n_fits_} fits"
    print(f"\nGraph of their changes at order {selector.order_}, {search}")
    print(_graph(selector, names))
    print("\nForecast with 95% intervals, in billions of 2005 dollars and in percent")
    print(_forecast(model, names, last))

    if find_spec("matplotlib") is None:
        print("\nInstall the plot extra to get a picture too.")
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    # The graph fills the left half, and four forecasts share the right.
    axes = figure.subplot_mosaic("gab;gcd", width_ratios=[2.1, 1, 1])
    plotting.plot_graph(model, axes["g"], names=names)
    panels = [axes[key] for key in "abcd"]
    plotting.plot_forecast(model, _STEPS, macro.data, panels, series=[0, 1, 2, 4], names=names)
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        parser.exit(1, f"\nCould not save the picture: {error}. Pass another --figure.\n")
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
