"""`AutoGI`'s pool: its seasons, its members, their backtest, and their joint forecast."""
