"""A trained model with its batch norms folded into the convolutions before them."""

import copy
from itertools import pairwise
from typing import Any

from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from svs.models.base import SeparationModel


def folded(model: SeparationModel[Any]) -> SeparationModel[Any]:
    """A copy that computes the same in fewer passes over memory, and can no longer be trained."""
    model = copy.deepcopy(model).eval()
    for layers in [module for module in model.modules() if isinstance(module, nn.Sequential)]:
        for index, (conv, norm) in enumerate(pairwise(list(layers))):
            if isinstance(conv, nn.Conv2d | nn.ConvTranspose2d) and isinstance(norm, nn.BatchNorm2d):
                layers[index] = fuse_conv_bn_eval(conv, norm, transpose=conv.transposed)
                layers[index + 1] = nn.Identity()
    return model.requires_grad_(False)
