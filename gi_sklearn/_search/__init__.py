"""Searches over graphs and orders. They see autocovariances, never the data."""
