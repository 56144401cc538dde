"""Readers of links. `read` chooses among them, and each returns `Links`."""
