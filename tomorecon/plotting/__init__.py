"""What the `plot` methods draw."""
