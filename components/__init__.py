"""One thin KFP component per step: artifacts in, one call into svs, artifacts out.

KFP runs each function's source alone, so its imports are inside it.
"""

from functools import partial

from kfp import dsl

component = partial(dsl.component, base_image="svs", install_kfp_package=False)
