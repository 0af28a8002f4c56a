"""From a problem to a policy. `base.py` has what solvers share, and `config/solvers.py` lists them."""
