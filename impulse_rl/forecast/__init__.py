"""What demand to expect, from the past of each series or from the user's own file. It knows nothing of costs."""
