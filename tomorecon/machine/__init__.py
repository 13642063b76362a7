"""The computer that the work runs on: its memory, its threads and the compiler."""
