from .design.audit import audit_study as audit_study
from .design.study import Setting as Setting
from .design.study import Study as Study
from .pipeline import run as run
from .reporting.fit.plots import plot_fit as plot_fit
from .reporting.fit.profile import plot_profile as plot_profile
from .reporting.study.plots import plot_bands as plot_bands
from .reporting.study.plots import plot_cost as plot_cost
from .reporting.study.plots import plot_coverage as plot_coverage
from .results import Results as Results
from .results import load as load
from .running.backtesting import backtest as backtest
from .studies.initialization_network.design import network_study as network_study

__version__: str
