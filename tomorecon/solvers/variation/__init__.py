"""The parts of total variation: the penalty, and the two methods that minimise it."""
