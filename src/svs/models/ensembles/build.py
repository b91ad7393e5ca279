"""Making an ensemble of some models: which stems it gives, and which members count in each."""

import math
from collections.abc import Mapping, Sequence

from svs.data.stems import ACCOMPANIMENT, KARAOKE, OTHER, VOCAL_PARTS, VOCALS
from svs.errors import UserError
from svs.models.base import Signature
from svs.models.combined import CombinedConfig, Ensemble, EnsembleConfig, Flips, Model
from svs.models.ensembles.provenance import combined_provenance
from svs.models.folder import model_digest

Weights = Sequence[float] | Mapping[str, Sequence[float]]  # one for each member, or that by stem


def average(members: Sequence[Model], weights: Weights | None = None) -> Ensemble:
    """It gives every stem that some member gives, averaged over those that do, by default equally."""
    if len(members) < 2:
        raise UserError("An ensemble takes two models or more. Name another, or add --flips.")
    if len({model_digest(member) for member in members}) < len(members):
        raise UserError("Two of the models are the same. Name each once: --weights makes one count more.")
    signature = ensemble_signature(members)
    rows = {}
    for stem in signature.stems:
        given = weights[stem] if isinstance(weights, Mapping) else weights
        rows[stem] = _shares(stem, [1.0] * len(members) if given is None else given, voters(members, stem))
    if not all(map(any, zip(*rows.values(), strict=True))):
        raise UserError("One of the models would count in no stem. Leave it out, or give it a weight.")
    ensemble = Ensemble(EnsembleConfig(weights=rows), signature, members)
    ensemble.provenance = combined_provenance(ensemble)
    return ensemble.eval()


def with_flips(member: Model) -> Flips:
    if isinstance(member, Flips):  # more would only repeat its passes
        return member
    flips = Flips(CombinedConfig(), member.signature, [member])
    flips.provenance = combined_provenance(flips)
    return flips.eval()


def distinct_stems(model: Model) -> list[str]:
    """Its stems without those that overlap others, and are derived from the vocals or the lead."""
    stems = model.signature.stems
    if stems == [ACCOMPANIMENT]:
        return [VOCALS]
    return [stem for stem in stems if stem not in (ACCOMPANIMENT, KARAOKE)] or stems


def ensemble_signature(members: Sequence[Model]) -> Signature:
    signatures = [member.signature for member in members]
    if all(set(each.stems) == set(signatures[0].stems) for each in signatures):
        stems = signatures[0].stems
    else:
        stems = [stem for stem in _all_stems(members) if any(voters(members, stem))]
        _check_disjoint(stems)
    return Signature(
        sample_rate=max(each.sample_rate for each in signatures),
        channels=max(each.channels for each in signatures),
        stems=stems,
        complete=any(each.complete and set(each.stems) == set(stems) for each in signatures),
    )


def voters(members: Sequence[Model], stem: str) -> list[bool]:
    """Whether each member's estimate is one of the ensemble's `stem`."""
    everything = set(_all_stems(members))

    def votes(member: Model) -> bool:
        own = distinct_stems(member)
        if stem == OTHER and member.signature.complete:
            return OTHER in own and everything <= set(own)  # or its `other` holds the stems that it lacks
        return stem in own or stem in member.signature.stems

    return [votes(member) for member in members]


def _check_disjoint(stems: Sequence[str]) -> None:
    if VOCALS in stems and set(stems) & set(VOCAL_PARTS):
        raise UserError(
            "A model of the vocals cannot be averaged with one of the lead or the backing vocals. "
            "`svs models chain` feeds the first's vocals to the second."
        )
    if KARAOKE in stems:
        raise UserError(f"A model of {KARAOKE} alone overlaps the other models' stems. Leave it out.")


def _all_stems(members: Sequence[Model]) -> list[str]:
    return list(dict.fromkeys(stem for member in members for stem in distinct_stems(member)))


def _shares(stem: str, weights: Sequence[float], votes: Sequence[bool]) -> list[float]:
    if len(weights) != len(votes) or not all(math.isfinite(weight) and weight >= 0 for weight in weights):
        raise UserError(f"--weights: give {len(votes)} numbers, one for each model, and none below 0.")
    counted = [weight * vote for weight, vote in zip(weights, votes, strict=True)]
    if not any(counted):
        raise UserError(f"--weights: every model that gives {stem} has the weight 0. Raise one of them.")
    scaled = [weight / max(counted) for weight in counted]  # their sum cannot overflow
    return [round(weight / sum(scaled), 6) for weight in scaled]
