"""The user's own functions: importing them, knowing them by content, calling them, and sending them to workers."""
