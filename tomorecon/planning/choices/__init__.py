"""What is chosen once for a whole job, from a sample of its data."""
