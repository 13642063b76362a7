"""Laboratory cone-beam scanners: a file for each maker, and what they share."""
