from .examples import example as example
from .fitting.assessment.comparison import compare as compare
from .fitting.assessment.draws import parameters_only as parameters_only
from .fitting.interface import FitWarning as FitWarning
from .fitting.interface import fit as fit
from .fitting.interface import to_pymc as to_pymc
from .fitting.profiling import profile as profile
from .fitting.scenarios.interface import scenarios as scenarios
from .forecasting.interface import forecast as forecast
from .methods.mcmc.distribution import StateSpace as StateSpace
from .methods.mcmc.states import draw_states as draw_states
from .model.catalogue import seir as seir
from .model.catalogue import sir as sir
from .model.catalogue import sird as sird
from .model.catalogue import sirs as sirs
from .model.definition import Model as Model
from .model.parts import Flow as Flow
from .model.parts import Stream as Stream
from .model.parts import Walk as Walk
from .model.priors import Prior as Prior
from .papers import sources as sources
from .reading.series.interface import read as read
from .simulation import simulate as simulate

__version__: str
