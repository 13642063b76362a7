"""A file for each fault of the data."""
