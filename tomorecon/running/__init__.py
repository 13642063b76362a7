"""Carrying out any plan: within a budget, resumable, here or on a cluster."""
