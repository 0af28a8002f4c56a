"""What is asked: minimise E[∫ exp(-rt) f(X) dt + Σ exp(-rτ) l(ξ)] over intervention times τ and jumps ξ.

Every solver may see the `Costs`. Only the exact solvers may see the `Coefficients`.
"""
