"""The release, which every stored file names."""

__version__ = "0.1.0"
