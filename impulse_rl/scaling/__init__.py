"""The problem's own units, and the region to work on. Both come from simulated steps and pointwise costs alone."""
