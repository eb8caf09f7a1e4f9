"""Shortcuts to the exact answer. Each is taken only if it passes the verdict."""
