"""A folder of projections, with the flats, darks and angles that lie in or beside it."""
