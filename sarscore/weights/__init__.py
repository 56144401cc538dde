"""The spatial weights matrix: its storage, and the ways to read and build one."""
