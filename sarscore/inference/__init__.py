"""Covariances, impacts, tests and prediction."""
