"""The `torchadmm` command: its arguments and its messages."""

from .main import main

__all__ = ["main"]
