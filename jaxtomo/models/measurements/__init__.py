"""Linear maps from states to populations, one file a kind."""
