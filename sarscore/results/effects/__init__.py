"""A fit's estimated fixed effects and predicted random effects."""
