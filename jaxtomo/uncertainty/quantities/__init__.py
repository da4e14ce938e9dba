"""The figures that are reported, one file a kind."""
