"""What an analysis returns: typed records, their provenance, and their JSON."""
