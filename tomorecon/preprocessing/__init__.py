"""From detector values to line integrals: arrays in, arrays out."""
