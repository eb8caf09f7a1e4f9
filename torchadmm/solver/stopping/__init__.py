"""What ends a sample's run: the termination test, the certificates and the limits."""
