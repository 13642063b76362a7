"""What all solvers run on: the loop, the equations and their arithmetic."""
