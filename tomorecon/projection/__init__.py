"""From a geometry to a matrix, a projector or a filtered back-projection."""
