"""Notes: what the specification tests of a fit found, in words for its summary."""
