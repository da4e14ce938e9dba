"""What the runs measure, in each representation of the states."""
