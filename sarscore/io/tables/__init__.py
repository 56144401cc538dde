"""Reading tables. `read.py` chooses the reader, and most other modules here work out a text file's layout."""
