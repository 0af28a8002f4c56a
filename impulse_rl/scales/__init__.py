"""A problem's own units, whether it has an answer, and the region to work on.

All of it comes from simulated steps and pointwise costs alone.
"""
