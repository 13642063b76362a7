"""A file for each format. A reader gives what its format says."""
