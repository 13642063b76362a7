"""What a file leaves open: its axes, its angles, the roles of its parts and the kind of its values."""
