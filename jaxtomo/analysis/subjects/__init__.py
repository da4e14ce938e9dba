"""What an experiment estimates, one file a kind: states, a process or a detector."""
