# The closed form for constant coefficients and linear costs.
name: analytic
