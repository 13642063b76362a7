"""Iterative solvers. They see an operator, and know no file and no geometry."""
