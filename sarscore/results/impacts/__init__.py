"""A fit's direct, indirect and total effects."""
