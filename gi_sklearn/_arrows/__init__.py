"""The directed model: a VAR with zeros among its coefficients and in its noise's precision.

An *arrow* is a coefficient that is not zero, and a *link* a partial correlation of the noise that
is not zero [1]_. `regression` fits given ones, `selection` chooses them, `estimation` goes from
rows to the record in `result`, and that gives their errors.

Coefficients and their masks are ``(d, p d)`` arrays here, with the oldest lag first.

References
----------
.. [1] Dahlhaus, R. and Eichler, M. (2003). Causality and graphical models in time series analysis.
   In Highly Structured Stochastic Systems, 115-137. Oxford University Press.
"""
