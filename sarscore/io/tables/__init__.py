"""Readers of tables. `read` chooses among them, and each returns a DataFrame."""
