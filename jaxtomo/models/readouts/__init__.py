"""How underlying outcomes turn into bins, one file a kind."""
