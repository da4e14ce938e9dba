"""How counts arise from probabilities, one file a kind."""
