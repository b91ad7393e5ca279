"""A name that compiled pipelines import. All that it stands for is in `compat/pipelines.py`."""

import sys

from svs.compat import pipelines

sys.modules |= dict.fromkeys(pipelines.IMPORTED_AS, pipelines)
