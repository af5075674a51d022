"""Information criteria: each is ``n log det Σ`` plus a penalty that grows with edges."""

import math

CRITERIA = ("bic", "ebic", "hqic", "aic", "aicc")


def penalty(criterion: str, n: float, n_series: int, n_parameters: int, n_edges: int) -> float:
    """Return the penalty of a model fitted to `n` effective rows."""
    log_n = math.log(max(n, 1.0))
    if criterion == "bic":
        return n_parameters * log_n
    if criterion == "ebic":
        return n_parameters * log_n + 2 * n_edges * math.log(n_series)
    if criterion == "hqic":
        return 2 * n_parameters * math.log(max(log_n, 1.0))
    if criterion == "aic":
        return 2.0 * n_parameters
    spare = n * n_series - n_parameters - 1
    return 2 * n_parameters * n * n_series / spare if spare > 0 else math.inf
