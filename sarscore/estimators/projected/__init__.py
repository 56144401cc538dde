"""The likelihood and score matching where missing values or absorbed effects are projected out."""
