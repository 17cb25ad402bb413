"""Studies that check estimators against shared simulated truth, and their reports."""

import lazy_loader

from kalman import __version__ as __version__

# The public names are listed in __init__.pyi. Each loads on first use, so importing the package is free.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
