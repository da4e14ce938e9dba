"""Gram-matrix tomography, from a table to a result."""
