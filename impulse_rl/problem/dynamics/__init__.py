"""How the state moves when it is left alone. `base.Dynamics` is all that the rest of the program knows of that."""
