"""A fit's plain record, and the files that hold it."""
