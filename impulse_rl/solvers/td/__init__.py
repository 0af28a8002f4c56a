"""Algorithm 1 and its two learners. Start at `algorithm.py`.

A learner gets simulated transitions and pointwise costs. It never gets the drift, the volatility or an exact
solution, and a test checks that it cannot import them.
"""
