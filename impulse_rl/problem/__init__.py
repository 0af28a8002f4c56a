"""What is asked: minimise E[∫ exp(-rt) f(X) dt + Σ exp(-rτ) l(ξ)] over intervention times τ and jumps ξ.

`problem.py` has the `Problem` and its one step, and `build.py` makes one from the settings.
"""
