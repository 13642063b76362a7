"""Projection, back-projection and FDK for a cone beam."""
