"""The learner and the exact solvers. Each returns a `Fit`."""
