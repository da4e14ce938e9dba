"""Quantum error bars: the distribution of a figure of merit under the likelihood, its fit, and confidence regions."""
