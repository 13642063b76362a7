"""Formats that are plain runs of pixels, behind a header of text or behind none."""
