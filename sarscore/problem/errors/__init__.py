"""The law of the errors: independent, or with a stated precision matrix, as under random effects."""
