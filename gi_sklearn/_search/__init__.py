"""Find the graphs and orders with the lowest information criterion.

The searches see the sample autocovariances, never the rows. `run` is the entry point, and can fit
every candidate.

- `problem` defines the candidates and their criterion.
- `incumbents` fits candidates, keeps the best, and shares that work among workers.
- `stepwise` is a local search. Each `descent` makes the moves that the `planner` chooses on a
  `quadratic_model`, and `faint_edges` adds the edges that single lags do not show.
- `branch_and_bound` proves the result, by `lower_bounds`.

Throughout, there are d series, n effective rows and an order p. Γ are the autocovariances, Γⁱ
the inverse covariances and Σ the noise covariance. An entry of Γⁱ is *active* if the model
estimates it, and *zero* otherwise. H is minus the Hessian of log det Σ in Γ, and Ξ its inverse.
*Work* and *cost* are in the nominal seconds of `_utils/costs.py`.
"""
