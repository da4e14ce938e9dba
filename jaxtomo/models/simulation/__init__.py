"""The data that a scenario gives."""
