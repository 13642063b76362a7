"""Many scans with one recipe, and the page and the table that show them side by side."""
