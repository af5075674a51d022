"""Choose each series' logarithm and difference, by autoregressions of that series alone."""

from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._tuning import decisions
from gi_sklearn._tuning.backtest import Backtest, Plan
from gi_sklearn._tuning.search_state import SearchState
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.warnings import collected


class Alone(NamedTuple):
    """The errors of separate autoregressions at their best order, and the series' `reversion`."""

    errors: Floats
    reversion: Floats


def _alone(data: Recordings, settings: Settings, plan: Plan, orders: list[int]) -> Alone | None:
    """Backtest an adjustment, or return None if it fails, as with too few rows running."""
    with collected():
        try:
            backtest = Backtest(data, settings, plan, orders[-1])
        except NothingLeftError:
            raise
        except ValueError:
            return None
        errors = min(map(backtest.errors, orders), key=lambda x: decisions.losses(x).mean())
        return Alone(errors, decisions.reversion(backtest.stationary.values))


def _logs(search: SearchState, offsets: Floats) -> dict[Any, Any] | None:
    return search.by_column(offsets, ~np.isnan(offsets)) or None


def _differences(search: SearchState, chosen: Bools) -> dict[Any, Any] | int:
    mixed = search.by_column(chosen * 1, chosen)
    return mixed if 0 < len(mixed) < len(chosen) else int(bool(mixed))


def _try_alone(search: SearchState, offers: list[dict[str, Any]]) -> list[Alone | None]:
    """Backtest separate autoregressions under each of some changes of the parameters."""
    tasks = [(search.data, search.settings(**x), search.plan, search.orders) for x in offers]
    cost = len(tasks) * costs.backtest(search.series.values.size, search.orders[-1])
    return search.map(_alone, tasks, cost) if search.plan.starts else [None] * len(tasks)


def choose_logs(search: SearchState) -> Floats | None:
    """Set each series' logarithm, and return the errors at the safe difference, if any."""
    search.announce("logarithms")
    safe = (
        {"difference": _differences(search, search.paired)} if "difference" in search.open else {}
    )
    if "log" not in search.open or np.isnan(search.offsets).all():
        alone = _try_alone(search, [safe])[0] if safe else None
        return alone.errors if alone else None
    found = _try_alone(search, [safe | {"log": _logs(search, x)} for x in search.offsets])
    errors = [x.errors for x in found if x]
    if len(errors) < len(found):
        search.params["log"] = _logs(search, search.offsets[0])
        return None
    doubt = {"doubt": decisions.DOUBT_WITH_COVARIATES} if search.has_exog else {}
    best: Ints = np.zeros(len(search.columns), dtype=int)
    best[search.plan.judged] = decisions.challenged(errors[0], errors[1:], **doubt)
    search.params["log"] = _logs(search, np.choose(best, search.offsets))
    return np.asarray(np.choose(best[search.plan.judged], errors))


def choose_differences(search: SearchState, differenced: Floats | None) -> None:
    """Set each series' difference, by rule if it has no backtest."""
    search.announce("differences")
    levels, judged = decisions.levels_by_rule(search.series.values), search.plan.judged
    if plain := _try_alone(search, [{"difference": 0}])[0]:
        if differenced is None:
            levels[:] = True  # As they must be if no series can be differenced.
        else:
            reversion = plain.reversion[judged]
            levels[judged] = decisions.keeps_levels(differenced, plain.errors, reversion)
    search.params["difference"] = _differences(search, ~levels & search.paired)
    # A series that wanders but has no differences takes a line for its drift. That needs dates,
    # and would be given to every other series in levels too.
    if search.data.row_seconds and not (levels & search.paired).any():
        stuck = [x[~np.isnan(x), None] for x in search.series.values.T[~search.paired & judged]]
        if 0 < sum(decisions.reversion(x)[0] < 1 for x in stuck) == (~search.paired).sum():
            search.params["trend"] = 1
