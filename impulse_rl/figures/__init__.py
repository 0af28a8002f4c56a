"""Pictures, drawn from run directories alone."""
