"""What is known of the object itself: its outline, its materials, and any metal in it."""
