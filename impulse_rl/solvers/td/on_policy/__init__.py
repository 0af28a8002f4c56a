"""The parts with which Algorithm 1 learns on its own policy's paths.

With many coordinates and a drift, a well-run process lives in a thin tube, and no fixed set of paths finds it. The
network is then W, the value just after a decision, so that ψ = min(W, MW) and deciding needs no expectation.
"""
