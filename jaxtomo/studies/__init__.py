"""Bias and coverage over a sweep of simulated experiments."""
