"""Make series stationary, and put the answers back in the units that they came in."""
