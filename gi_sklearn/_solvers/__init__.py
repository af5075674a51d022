"""Solvers of the likelihood equations. They see standardised arrays only."""
