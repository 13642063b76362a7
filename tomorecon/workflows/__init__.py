"""Whole jobs on one scan. Each parses its options once, and hands on typed settings."""
