"""A model joined to its data: regressors, checks, and what is projected out."""
