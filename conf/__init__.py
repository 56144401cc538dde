"""Hydra configuration for the command line."""
