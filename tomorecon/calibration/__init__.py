"""Estimates of the geometry."""
