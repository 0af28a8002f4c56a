"""The yardsticks: solvers that know the model's coefficients."""
