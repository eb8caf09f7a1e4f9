"""What ends a sample's run: the verdict, the certificates and the limits."""
