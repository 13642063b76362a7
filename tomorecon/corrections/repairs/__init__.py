"""The faults that are looked for unasked. What the data prove is mended, and what they suggest gets a warning."""
