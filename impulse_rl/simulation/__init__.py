"""Simulators, and what can be found from their steps alone: scales and transitions."""
