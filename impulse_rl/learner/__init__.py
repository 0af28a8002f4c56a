"""Algorithm 1 and its parts. Start at `algorithm.py`.

The learner gets simulated transitions and pointwise costs. It never gets the drift, the volatility or an exact
solution, and a test checks that it cannot import them.
"""
