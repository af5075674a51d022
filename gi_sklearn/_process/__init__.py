"""The stationary process: its equations, spectra and exact predictions."""
