"""The compiled inner loops, and the layouts that they work on."""
