"""The public reader of tables. Its code sits a layer down, where edge lists and builders share it."""

from sarscore.weights.table_files import as_frame, column_of, read_table

__all__ = ["as_frame", "column_of", "read_table"]
