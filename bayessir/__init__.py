"""Epidemic models, written once, then simulated, filtered and sampled."""

import lazy_loader

from bayessir.common import old_names
from kalman import __version__ as __version__

old_names.install()

# The public names are listed in __init__.pyi. Each loads on first use, so importing the package is free.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
