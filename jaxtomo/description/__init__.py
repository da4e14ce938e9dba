"""Experiments, scenarios and bins, as users give them. All of it is NumPy."""
