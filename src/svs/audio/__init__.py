"""Reading, writing and transforming audio. In memory it is float32, shaped `(channels, samples)`."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Samples: TypeAlias = NDArray[np.float32]
