"""From a problem to a policy. `base.py` has what solvers share, and `choice.py` lists them."""
