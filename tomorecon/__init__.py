"""Fast iterative tomographic reconstruction on a CPU."""
