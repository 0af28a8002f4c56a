"""From settings to a run directory. `dispatch.py` chooses the kind of run, and `steps.py` has the steps of one."""
