"""Estimates of the states and the readout from counts."""
