"""The whole job, from an experiment to a result."""
