from .bounds import crlb as crlb
from .errors import InputError as InputError
from .families import Binomial as Binomial
from .families import NegativeBinomial as NegativeBinomial
from .families import Normal as Normal
from .families import Poisson as Poisson
from .gaussian.filtering import filter as filter
from .gaussian.filtering import smooth as smooth
from .gaussian.unscented import Unscented as Unscented
from .identification import observability as observability
from .least_squares.backcasting import backcast as backcast
from .least_squares.joint import augmented as augmented
from .least_squares.joint import iterative_wls as iterative_wls
from .least_squares.regression import wls as wls
from .model import StateSpaceModel as StateSpaceModel
from .monte_carlo.particles import particle_filter as particle_filter

__version__: str
