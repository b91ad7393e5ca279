"""What a training does differently when it starts from a trained model."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from svs.data.stems import VOCALS, with_derived
from svs.errors import UserError
from svs.models.base import SeparationModel, Signature
from svs.models.provenance import Provenance
from svs.settings.layers import S, with_overrides
from svs.settings.schema import RECIPE_FIELDS, FineTuneSettings, JobSettings, loss_weights
from svs.training.losses import LOSSES

ALL_STEMS = ["all"]
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


def with_fine_tuning_recipe(settings: S, start: SeparationModel[Any] | None = None) -> S:
    """With `train.init`, `settings` whose `train` section has the recipe of `fine_tune`."""
    if settings.train.init is None:
        return settings
    recipe = settings.fine_tune.model_dump(include=RECIPE_FIELDS)
    if not recipe["loss"]:
        recipe |= _loss_trained_with(start.provenance if start else Provenance(), settings.fine_tune)
    # A micro-batch of one needs the least memory, and a loss that drops a batch's worst example drops none.
    recipe["accumulate"] = recipe["accumulate"] or recipe["batch_size"]
    return with_overrides(settings, {f"train.{name}": value for name, value in recipe.items()})


def _loss_trained_with(start: Provenance, fine_tune: FineTuneSettings) -> dict[str, Any]:
    """`loss` and `loss_settings`, of which those in `fine_tune` come first."""
    for record in start.plugins:
        if record.kind == LOSSES.noun:
            LOSSES.require(record, "Unless fine_tune.loss names another loss, fine-tuning this model")
    train = start.settings.get("train", {})
    loss = train.get("loss") or "native"
    stored = {
        name: values for name, values in train.get("loss_settings", {}).items() if name in loss_weights(loss)
    }
    given = fine_tune.loss_settings
    LOSSES.check_configs(given, "fine_tune.loss_settings", [])
    merged = {name: (stored.get(name) or {}) | (given.get(name) or {}) for name in stored | given}
    return {"loss": loss, "loss_settings": merged}


def needs_new_stems(asked: Sequence[str], start: Signature) -> bool:
    """Whether the starting model lacks one of the stems. The default asks for nothing."""
    return list(asked) != [VOCALS] and not set(asked) <= set(with_derived(start.stems))


def check_start(settings: JobSettings, start: Signature) -> None:
    """Refuse an audio format that the starting model does not have."""
    for name in ("sample_rate", "channels"):
        value = getattr(settings.data, name)
        own = getattr(start, name)
        if value not in (None, own):
            raise UserError(
                f"data.{name}: the starting model has {own}, and fine-tuning cannot change that to {value}. "
                "Set it to null: the songs are converted for the model."
            )


def freeze_batch_norms(model: nn.Module) -> None:
    """They normalise by their stored statistics and keep them. Their scales and shifts are still trained."""
    for module in model.modules():
        if isinstance(module, BATCH_NORMS):
            module.eval()
