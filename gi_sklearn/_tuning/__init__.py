"""Choose the settings of an `AdjustedGI` by its forecasts of later rows, for `AutoGI`.

`options` lists what is on offer, `backtest` scores it, and `stages` runs the search. `repairs`
mends the rows beforehand, and adapts later ones to the choices. The procedure is our own.
"""
