"""All that follows sensors through time."""
