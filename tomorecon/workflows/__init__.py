"""Whole jobs, from a file or a phantom to stored results."""
