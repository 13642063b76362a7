"""The automatic repairs. A fault that the data prove is repaired, and one that they only suggest gets a warning."""
