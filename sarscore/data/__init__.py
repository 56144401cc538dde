"""Tables, formulas, matching rows to ids, and the example data."""
