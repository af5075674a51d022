"""Section 6 of the paper on Zürich's air in 2017: its Table 1 and both of its figures.

GI_SKLEARN_DATA names the folder that holds zurich_2017_4hourly.csv (Ostluft, CC0).
"""

import argparse
import os
from pathlib import Path

import pandas as pd

from gi_sklearn import GISelector, GraphicalInteractionVAR, plotting

ROWS_PER_DAY = 6


def table_1(selector, X):
    """Return the BIC of the six best graphs at the two best orders."""
    graphs = list(dict.fromkeys(map(tuple, selector.results_["edges"])))[:6]
    orders = sorted(list(dict.fromkeys(selector.results_["order"].tolist()))[:2])
    complete, rows = GraphicalInteractionVAR().fit(X).edges_, {}
    for rank, edges in enumerate(graphs, start=1):
        absent = ", ".join(f"{a}-{b}" for a, b in complete if (a, b) not in edges)
        fits = {p: GraphicalInteractionVAR(p, graph=edges).fit(X) for p in orders}
        rows[f"G{rank}"] = {"absent edges": absent or "none"} | {
            f"BIC (p={p})": round(fit.bic_, 1) for p, fit in fits.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path(), help="the folder for the figures")
    folder = parser.parse_args().figures
    if not (data := os.environ.get("GI_SKLEARN_DATA")):
        parser.error("set GI_SKLEARN_DATA to the folder of public data sets")
    # The 13 empty cells are filled as for the published reference values.
    X = pd.read_csv(Path(data) / "zurich_2017_4hourly.csv", index_col=0).interpolate()
    selector = GISelector(orders=range(1, 9), n_best=20).fit(X)
    print(f"Order {selector.order_}; proven: {selector.optimal_}, in {selector.n_fits_} fits\n")
    print(table_1(selector, X).to_string())
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "air_pollution_graphs.png": plotting.plot_best_graphs(selector),
        "air_pollution_spectra.png": plotting.plot_spectra(selector, X, fs=ROWS_PER_DAY),
    }
    for name, axes in figures.items():
        axes.flat[0].figure.savefig(folder / name, dpi=100)
        print(f"Saved {folder / name}")


if __name__ == "__main__":
    main()
