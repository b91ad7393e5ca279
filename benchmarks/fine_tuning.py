"""The memory of a fine-tuning step: `python -m benchmarks.fine_tuning [PRESET [PRECISION]]`.

svs's own `Learner` takes two steps on fake tensors, which have sizes and no data. The bytes of all live
tensors are added up after every operation, so no GPU and no large machine is needed.
"""

import sys
import weakref

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from svs.models.factory import STEREO_VOCALS, build_model, presets
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe

METHODS = {
    "All weights": {},
    "All weights, checkpointing": {"fine_tune.gradient_checkpointing": True},
    "Rank 16": {"fine_tune.lora_rank": 16},
    "Rank 16, checkpointing": {"fine_tune.lora_rank": 16, "fine_tune.gradient_checkpointing": True},
}


class LiveBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes, self.now, self.peak = {}, 0, 0

    def count(self, tensors):
        for storage in (each.untyped_storage() for each in tensors if isinstance(each, torch.Tensor)):
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self.release, id(storage))
        self.peak = max(self.peak, self.now)

    def release(self, key):
        self.now -= self.sizes.pop(key)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count(tree_leaves(result))
        return result


def measure(section, overrides):
    """The trained parameters, the bytes that stay between steps, and the peak."""
    given = {"train.init": "start", "train.compile": "never", "fine_tune.batch_size": 1} | overrides
    settings = with_fine_tuning_recipe(with_overrides(Settings(), given))
    model = build_model(section, STEREO_VOCALS)
    learner = Learner(model, Recipe.of(settings.train), Ranks(torch.device("cpu")), settings.fine_tune)
    trained = sum(each.numel() for each in learner.model.parameters() if each.requires_grad)
    fake = FakeTensorMode(allow_non_fake_inputs=True)
    for module in learner.model.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            setattr(module, name, fake.from_tensor(parameter))
    learner.optimizer = learner.recipe.optimizer(learner.model.parameters())
    with fake, LiveBytes() as live:
        live.count(learner.model.parameters())
        shape = (2, model.training_samples)
        batch = [(torch.zeros(1, *shape), torch.zeros(1, 1, *shape))]
        learner.step(batch, 1e-5, 0)
        # With accumulation, the gradients of earlier examples are held during the next one.
        learner.optimizer.zero_grad = lambda: None
        learner.step(batch, 1e-5, 1)
        return trained, live.now, live.peak


def main(preset="mel-band-roformer", precision="bf16"):
    print(f"| {preset}, {precision} | Trained parameters | Between steps, bytes | Peak, bytes |")
    print("|---|--:|--:|--:|")
    for name, overrides in METHODS.items():
        figures = measure(presets()[preset].model, overrides | {"train.precision": precision})
        print(f"| {name} | {' | '.join(f'{figure:,}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
