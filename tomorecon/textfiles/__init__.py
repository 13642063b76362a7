"""Reading the text files that users bring: encodings, the spellings of numbers, and tables."""
