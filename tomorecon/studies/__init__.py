"""Comparisons and sweeps, with their tables, figures and report."""
