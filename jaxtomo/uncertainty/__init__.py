"""Bounds, intervals and the model check, for one experiment or for thousands at once."""
