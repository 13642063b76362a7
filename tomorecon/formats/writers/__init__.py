"""Writers for results: volumes, previews, matrices and tables."""
