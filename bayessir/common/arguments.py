"""The types of the arguments that several public functions take."""

import datetime
import os
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

# A date, as an object or as ISO text, or a day number.
Time: TypeAlias = datetime.date | np.datetime64 | str | int
# What `read` opens.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset
# What `fit` takes: a source, what `read` or `simulate` returned, or daily values.
Data: TypeAlias = Source | xr.DataArray | ArrayLike
# The known inputs of a model, by name.
Inputs: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame
