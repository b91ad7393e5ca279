"""Making a chain of two models: which stem is handed on, and what becomes of it."""

import logging

from svs.data.stems import ACCOMPANIMENT, KARAOKE, OTHER, VOCAL_PARTS, VOCALS, VOICES
from svs.errors import UserError, suggest
from svs.models.base import Signature
from svs.models.combined import Chain, ChainConfig, Model
from svs.models.ensembles.build import distinct_stems
from svs.models.ensembles.provenance import combined_provenance

log = logging.getLogger(__name__)


def chain(first: Model, second: Model, stem: str | None = None) -> Chain:
    """`second` divides the `stem` of `first` further, or cleans it. The stems still add up to the song."""
    own = distinct_stems(first)
    offered = [*own, ACCOMPANIMENT] if own == [VOCALS] else own
    stem = stem or _default_stem(offered, second)
    if stem not in offered:
        raise UserError(f"--stem: the first model has no stem {stem!r} to hand on. {suggest(stem, offered)}")
    taken = _taken(stem, own, second)
    leftover = _leftover(stem, taken, first, second)
    replacement = [*taken, *([leftover] if leftover else [])]
    in_order = [new for old in offered for new in (replacement if old == stem else [old])]
    stems = [name for name in dict.fromkeys(in_order) if name != ACCOMPANIMENT]
    signature = Signature(
        sample_rate=min(first.signature.sample_rate, second.signature.sample_rate),
        channels=max(first.signature.channels, second.signature.channels),
        stems=stems,
        complete=leftover == OTHER or (leftover is not None and _ends_in_other(first)),
    )
    if second.signature.sample_rate < first.signature.sample_rate:
        log.warning(
            "The second model hears nothing above %g kHz, so that band will be missing from %s.",
            second.signature.sample_rate / 2000,
            " and ".join(taken),
        )
    made = Chain(ChainConfig(stem=stem, taken=taken, leftover=leftover), signature, [first, second])
    made.provenance = combined_provenance(made)
    return made.eval()


def _default_stem(offered: list[str], second: Model) -> str:
    """The vocals for a model of voices, and the band for any other."""
    wanted = [VOCALS] if set(distinct_stems(second)) <= set(VOICES) else [ACCOMPANIMENT, OTHER]
    found = [stem for stem in wanted if stem in offered]
    if not found:
        raise UserError(f"Say which stem the second model is to separate: --stem {' or '.join(offered)}.")
    return found[0]


def _taken(stem: str, own: list[str], second: Model) -> list[str]:
    """Those of the second model's stems that are a part of `stem`."""
    given = distinct_stems(second)
    voice_parts = [name for name in VOCAL_PARTS if name in given]
    if stem == VOCALS and voice_parts:
        return voice_parts[:1]  # the other is what that leaves, so the two add up to the vocals
    if stem in given and stem != OTHER:
        return [stem]
    new = [name for name in given if name not in (*own, *VOICES, KARAOKE, OTHER)]
    if not new:
        raise UserError(
            f"The second model gives {', '.join(given)}, and so no part of the first's {stem}. "
            "Put the models in the other order, or choose another --stem."
        )
    return new


def _leftover(stem: str, taken: list[str], first: Model, second: Model) -> str | None:
    """None leaves it to the accompaniment or the `rest`, which a separator derives."""
    if stem == VOCALS and taken[0] in VOCAL_PARTS:
        return next(name for name in VOCAL_PARTS if name != taken[0])
    divides_the_band = stem == ACCOMPANIMENT and _ends_in_other(second)
    return OTHER if divides_the_band or _ends_in_other(first) else None


def _ends_in_other(model: Model) -> bool:
    return model.signature.complete and OTHER in model.signature.stems
