"""Run a policy on a problem. `paths.py` is the loop, and prices and the backtest are what they record of it."""
