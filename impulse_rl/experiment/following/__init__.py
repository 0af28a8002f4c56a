"""A run with `data.forecast`: all its series are forecast, planned and tested together."""
