"""What a solver can be given: weights, steps, stops, constraints and bases."""
