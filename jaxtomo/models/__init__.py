"""Experiments as users describe them, and the likelihood that is built from one."""
