"""Predict the cost of numerical work, to choose between methods and to budget a search.

Costs are in seconds of a nominal core. They are worked out from sizes and never read from a
clock, so that every choice made by them repeats on any machine. The model is our own::

    cost = _CALL * (NumPy calls) + _FLOP * (floating-point operations)

The powers of the sizes come from counting operations, for d series and the order p. The
coefficients are rules of thumb, which also absorb how far each kernel falls short of a matrix
product's speed. Changing one moves the point at which a method is switched or a budget ends,
and so can change the result of a search that is not proven.

H is minus the Hessian of log det Σ in the autocovariances, and Ξ is its inverse.
"""

# Seconds for one operation of a large matrix product.
_FLOP = 1 / 3e10
# Seconds for a NumPy call on small arrays, with the Python around it.
_CALL = 3e-6

# Starting worker processes pays only after this much work.
START_WORKERS = 4.0
# Sending a batch of tasks to a process, or one task to a thread, pays from this size.
WORKER_BATCH = 0.03
# Above this cost a search stops a fit early. Below it, full precision adds little time.
EXPENSIVE_FIT = 0.03
# If one order's fits cost this much, the scan of higher orders ends at the first that fails.
EXPENSIVE_ORDER = 0.25
# The typical number of fits in a descent, to judge whether descents are worth sending to workers.
FITS_PER_DESCENT = 8

# These budgets keep the optional stages of a default search to some seconds in all.
# For further descents from runners-up that turn out better than predicted:
REFITS = 0.25
# For one exact plan at the best order, after plans by bands:
EXACT_PLAN = 0.8
# For the whole search so far, beyond which no perturbation is begun:
PERTURBATIONS = 6.0
# For branch and bound before any perturbation:
FIRST_PROOF = 0.25
# For branch and bound after them, by the kind of search ("exact" gets about three hours):
PROOF = {"auto": 3.5, "exact": 1e4}
# One task: long enough to outweigh sending it, and short enough to share incumbents often.
TASK = 0.2
# Inference forms the exact information of short recordings if the wait is no longer than this.
SHORT_RECORDINGS = 5.0
# A user might take a longer search for a hang, so it is announced at its start.
LONG_SEARCH = 30.0

# Ξ is factored by bands if that saves this much, and its cost over that of bands is this ratio.
# Less would not pay for the further iterations and the rougher plans.
BANDS_SAVING, BANDS_RATIO = 0.03, 5.0
# Fewer than four bands are too coarse.
_BANDS_ORDER = 3

# The size of the largest matrix to factor, which takes 0.65 GB.
MAX_FACTORED = 9_000
# The most numbers to hold in forming H, which take 0.5 GB.
_MAX_DENSE_CELLS = 60_000_000


def least_gain(work: float) -> float:
    """Return the fall of the criterion below which a round that costs `work` ends a descent.

    It is 50 for each second, and more for long rounds. So small problems descend to the end, and
    wide ones skip the last rounds, which change a few weak edges. It is a rule of thumb.
    """
    return work * min(max(1_500 * work, 50), 300)


def evaluation(order: int, d: int) -> float:
    """Return the cost of Yule-Walker and Γⁱ: factor and invert a matrix of size (p + 1) d."""
    return 25 * _CALL + _FLOP * 2 * ((order + 1) * d) ** 3


def dense_hessian(n_entries: int, order: int, d: int) -> float:
    """Return the cost of forming H on `n_entries` and factoring it; infinite if memory forbids.

    H is the Gram matrix of one vector of (p + 1) d² numbers for each entry.
    """
    if n_entries * (order + 1) * d * max(d, 2 * order + 2) > _MAX_DENSE_CELLS:
        return float("inf")
    forming = n_entries * d * d * (order + 1) * (n_entries + 12.0 * (order + 4))
    return 20 * _CALL + _FLOP * (forming + n_entries**3 / 2)


def default_n_angles(order: int) -> int:
    """Return the size of a frequency grid for Ξ, before the spectra are known."""
    # A rule of thumb: a few points for each lag, since a longer memory allows more peaks.
    return 8 + 3 * order


def factor_information(n_pairs: int, n_entries: int, order: int, d: int, n_angles: int) -> float:
    """Return the cost of forming Ξ on `n_entries` of `n_pairs` and factoring it, or infinity.

    The grid needs the roots of a companion matrix of size p d, and each angle a d by d inverse.
    Forming Ξ takes a product of spectra for every two pairs at each angle.
    """
    if n_entries > MAX_FACTORED:
        return float("inf")
    spectra = 60.0 * (order * d) ** 3 + 30.0 * n_angles * d**3
    forming = 150.0 * (n_pairs**2 * n_angles + n_entries**2)
    return 300 * _CALL + _FLOP * (spectra + forming + n_entries**3 / 2)


def factor_bands(n_pairs: int, order: int, d: int) -> float:
    """Return the cost of forming and factoring Ξ by bands, on `n_pairs` whole pairs, or infinity.

    Each of p + 1 bands has two rows for each pair. Finding the bands takes determinants of size d.
    """
    if order < _BANDS_ORDER or (order + 1) * (2 * n_pairs) ** 2 > MAX_FACTORED**2:
        return float("inf")
    each = 60.0 * d**3 + 600.0 * n_pairs**2 + (2 * n_pairs) ** 3 / 2
    return 300 * _CALL + (order + 1) * (40 * _CALL + _FLOP * each)


def product(order: int, d: int, n_angles: int, n_factored: float = 0) -> float:
    """Return the cost of one iteration of conjugate gradients.

    That is a product with H, and the preconditioner: a product with Ξ at each angle or, with
    a factor on `n_factored` entries, two of those and the triangular solves.
    """
    by_information = 20.0 * n_angles * d**3 * (2 if n_factored else 1) + 20.0 * n_factored**2
    return 35 * _CALL + _FLOP * (8.0 * (order + 1) ** 2 * d**3 + by_information)


def iterative_step(order: int, d: int) -> float:
    """Return the cost of a Newton step by conjugate gradients, at a typical 12 iterations."""
    return 12 * product(order, d, 2 * order + 1)


def fit(n_zero: int, order: int, d: int) -> float:
    """Return the cost of a whole fit, at a typical 5 Newton steps of the cheaper kind."""
    step = min(dense_hessian(n_zero, order, d), iterative_step(order, d))
    return 5 * (step + evaluation(order, d))


def sweep(n_entries: int) -> float:
    """Return the cost of sweeping H or Ξ, once factored, for the statistics of `n_entries`."""
    return 300 * _CALL + _FLOP * n_entries**2 * (n_entries + 300.0)


def move(n_entries: int) -> float:
    """Return the cost of one move on the quadratic model, with rating all moves anew."""
    return 50 * _CALL + _FLOP * 3000.0 * n_entries


def perturbation(n_parameters: int, one_fit: float) -> float:
    """Return the cost of a perturbation, at a typical 12 rounds of one plan and one fit.

    A plan covers the active entries, and a shortlist of half as many zero ones.
    """
    return 12 * (one_fit + sweep(3 * n_parameters // 2))


def node(n_entries: int, order: int, d: int) -> float:
    """Return the cost of the factorisation at a node of branch and bound."""
    return 150 * _CALL + dense_hessian(n_entries, order, d)


def solve(n_entries: int) -> float:
    """Return the cost of a node's Newton step on `n_entries`: copy a block and factor it."""
    return 8 * _CALL + _FLOP * n_entries**2 * (n_entries / 2 + 100.0)


def check(n_points: int, window: int) -> float:
    """Return the cost of log det Σ at `n_points`, each a Cholesky factor of size `window`."""
    return 20 * _CALL + n_points * _FLOP * window**2 * (window + 400.0)


def backtest(n_cells: int, order: int) -> float:
    """Return the cost of one adjustment of `n_cells`, with its moments and its forecasts."""
    return n_cells * (order + 100) * 3_000 * _FLOP
