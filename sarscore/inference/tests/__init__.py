"""Specification tests. `diagnostics.diagnostics` runs those that apply to a fit."""
