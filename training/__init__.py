"""Training unrolled networks with Lightning, and the `torchadmm` command."""

import lazy_loader

# The names are those of __init__.pyi. Each loads on demand, so `recover` never loads Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
