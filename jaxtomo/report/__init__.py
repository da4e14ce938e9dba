"""Shows a result to people: as text for the terminal, and as one self-contained page."""
