"""What the stages of `AutoGI`'s search share: the rows, the choices so far, and the progress."""

from dataclasses import replace
from typing import Any

import numpy as np

from gi_sklearn._adjust.adjustment import some_columns, with_values
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings, read_settings
from gi_sklearn._screening.unusable import refuse_unusable
from gi_sklearn._search.progress import Progress
from gi_sklearn._tuning import options
from gi_sklearn._tuning.backtest import FEWEST_VALUES, Plan
from gi_sklearn._utils.bounds import bounds_from
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Bools

# The last so many rows tell the candidates apart, if they hold three of the longest cycle.
_ENOUGH_ROWS = 20_000
# What each choice is until it has been made, in the order in which they are given up.
BLANKS: dict[str, Any] = {"difference": 0, "seasons": (), "log": None}


def _recent(whole: Recordings, n_rows: int) -> Recordings:
    """Return the last rows, with their times."""
    if (start := len(whole.values) - n_rows) <= 0:
        return whole
    labels = None if whole.time.labels is None else whole.time.labels[start:]
    bounds = bounds_from(whole.bounds, start)
    time = replace(whole.time, labels=labels)
    recent = with_values(whole, whole.values[start:], bounds=bounds, time=time)
    return recent if (recent.counts >= np.minimum(whole.counts, FEWEST_VALUES)).all() else whole


def open_choices(given: dict[str, Any]) -> list[str]:
    """Return the names of the parameters that are "auto"."""
    return sorted(x for x, value in given.items() if isinstance(value, str) and value == "auto")


def given_settings(given: dict[str, Any], vertices: Vertices) -> Settings:
    """Return the settings with none of the search's own choices."""
    blanks = {x: BLANKS[x] for x in open_choices(given) if x in BLANKS}
    return read_settings({"trend": 0, "per_recording": None} | given | blanks, vertices)


class SearchState:
    """The search for one data set, which starts with the seasons found and all else open.

    `given` holds the parameters that pass to `AdjustedGI`. The columns that are `exact` have no
    noise of their own, and get no edges.

    Attributes
    ----------
    params : dict
        The choices so far. Those named in `open` are for the search to make.
    data, series : Recordings
        The rows on which candidates are compared, with all columns and with the modelled `columns`.
    plan : Plan
        Where their backtests start.
    offsets, orders
        The logarithms and the orders on offer.
    paired, isolated : bool ndarray
        The series that can be differenced, and those that may have no edges.
    count, best
        The backtests so far and their least loss, for the progress.
    """

    def __init__(
        self,
        whole: Recordings,
        vertices: Vertices,
        given: dict[str, Any],
        exact: list[int],
        horizon: int,
        workers: Workers,
        verbose: bool,
    ) -> None:
        self.vertices, self.workers, self.horizon = vertices, workers, horizon
        self.open = open_choices(given)
        self.params: dict[str, Any] = given | {x: BLANKS[x] for x in self.open if x in BLANKS}
        settings = self.settings()
        vertices.trust_positions()
        self.columns, series = settings.modelled, some_columns(whole, settings.modelled)
        refuse_unusable(series)
        if not len(settings.exog) and settings.exog_lags == 0:
            del self.params["exog_lags"]
        self.offsets = options.log_offsets(series.values)
        self.has_exog = bool(len(settings.exog))
        if self.has_exog:  # Then no logarithm is the safe choice, which comes first.
            self.offsets = np.roll(self.offsets, 1, axis=0)
        if "seasons" in self.open:
            self.params["seasons"] = options.find_seasons(series) or ()
        periods = [whole.time.clock.rows_in(x) for x in self.settings().seasons]
        self.data = _recent(whole, max(_ENOUGH_ROWS, int(3 * max(periods, default=0))))
        self.series, self.has_all_rows = some_columns(self.data, self.columns), self.data is whole
        self.paired = options.has_differences(self.data, self.columns, settings.exog)
        self.orders = options.offered_orders(self.series, periods)
        reach = min(horizon, max(int(np.median(np.diff(self.data.bounds))) // 6, 1))
        self.plan = Plan.of(self.series, self.orders[-1] + 2, reach)
        # With few values an interval is wide, and a logarithm would make it explode.
        self.offsets[:, ~self.plan.judged] = np.nan
        # No backtest can show that an edge of a short series is of use.
        short = ~self.plan.judged & self.plan.judged.any()
        self.isolated = short | np.isin(self.columns, exact)
        self.count, self.best, self._choice = 0, np.inf, ""
        self.progress = Progress(self._status, verbose)

    def _status(self) -> tuple[int, str]:
        found = self.best < np.inf
        return (
            self.count,
            f"best {np.exp(self.best):.4g}" if found else f"choosing {self._choice}",
        )

    def announce(self, choice: str) -> None:
        """Report which choice is being made."""
        self._choice = choice
        self.progress.update()

    def settings(self, **changes: Any) -> Settings:
        """Return the settings so far, with some `changes`."""
        params = {"trend": 0, "per_recording": None, "exog_lags": 0} | self.params | changes
        return read_settings(params, self.vertices)

    def by_column(self, values: Any, chosen: Bools) -> dict[Any, Any]:
        """Return a value for each of the `chosen` series, by its label."""
        labels = self.vertices.labels
        return {
            labels[j]: x
            for j, x in zip(
                self.columns[chosen].tolist(), np.asarray(values)[chosen].tolist(), strict=True
            )
        }

    def map(self, function: Any, tasks: list[tuple[Any, ...]], cost: float) -> list[Any]:
        """Run backtests on the workers, and count them."""
        results = []
        for result in self.workers.map(function, tasks, cost):
            results.append(result)
            self.count += 1
            self.progress.update()
        return results
