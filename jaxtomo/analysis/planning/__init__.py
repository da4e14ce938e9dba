"""``design``: better pulses and a better split of the shots for a scenario."""
