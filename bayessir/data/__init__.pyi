from .grouping import flattened as flattened
from .grouping import spread as spread
from .schedule import HUB_QUANTILES as HUB_QUANTILES
from .schedule import LONGEST_FIT as LONGEST_FIT
from .schedule import LONGEST_FORECAST as LONGEST_FORECAST
from .schedule import Schedule as Schedule
from .schedule import apply_lags as apply_lags
from .schedule import daily as daily
