"""The parts of the loop that end a sample by other means than iterating it to the end."""
