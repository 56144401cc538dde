"""Direct, indirect and total effects, with their standard errors."""
