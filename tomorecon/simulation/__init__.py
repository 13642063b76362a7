"""Phantoms, exact line integrals and noise."""
