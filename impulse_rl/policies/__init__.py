"""What to do from each state: a table, a network, or a plain rule. `base.py` has what they share."""
