"""From settings to costs and coefficients that can be evaluated."""
