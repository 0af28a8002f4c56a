"""What a run reports: the shape of summary.json, and the same in words. This needs no torch."""
