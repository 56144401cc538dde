"""The formula language, and its stored state."""
