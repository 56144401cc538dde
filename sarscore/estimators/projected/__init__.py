"""Estimators for missing values and absorbed effects, which work in what a projection leaves."""
