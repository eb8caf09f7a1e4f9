"""The parts of the loop that offer exact answers. Each is taken only if it passes the verdict."""
