"""Markov chains that sample states, channels and readouts in proportion to their likelihood."""
