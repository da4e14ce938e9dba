"""The sets in which unknown states lie, one file a kind."""
