"""Arrays and pictures in the files that people have."""
