"""Choose the settings of an `AdjustedGI` by its forecasts of later rows, for `AutoGI`.

`options` lists what is on offer, `backtest` scores it, `decisions` weighs those scores against
their own noise, and `stages` runs the search: `transforms`, then `models`, on one `search_state`.
`periods` finds seasons without dates, and `idle_seasons` drops those of no use. `absent_dates` and
`training_data` repair the rows beforehand, `winner` fits what was chosen, and `later_data` adapts
new rows to it. The procedure is our own.
"""
