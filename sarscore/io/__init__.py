"""From bytes to tables and links. Nothing here imports torch."""
