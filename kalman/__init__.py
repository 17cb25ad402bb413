"""Compiled Kalman-family estimators for any small state-space model."""

import lazy_loader

__version__ = "0.4.0"

# The public names are listed in __init__.pyi. Each loads on first use, so importing the package is free.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
