"""Links from places: nearest neighbours, distance bands and contiguity."""
