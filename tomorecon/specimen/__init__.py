"""Measurements of the specimen itself: its outline and the attenuations of its materials."""
