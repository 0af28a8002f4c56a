"""Pictures, drawn from run directories alone."""

import os
import sys
from contextlib import suppress

# We draw to files, and need no backend. But matplotlib cannot be imported if MPLBACKEND names one that is not
# installed, as it does in any program that a notebook starts from another environment.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)):
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):  # the caller's own plots still get it
        matplotlib.rcParams["backend"] = _backend
