"""From settings to a run directory. `steps.py` has the steps of a run in order, and is the place to start."""
