"""The provenance of a combined model: all that its members have heard, and all their licences."""

from typing import Any

from svs.models.combined import Combined, Model
from svs.models.folder import model_digest
from svs.models.provenance import Provenance, combine_licences

UNKNOWN_LICENCE = "not recorded for some of its members"


def combined_provenance(model: Combined[Any]) -> Provenance:
    sources = [member.provenance for member in model.members]
    versions = {source.data_version for source in sources}
    licences = [source.licence for source in sources]
    return Provenance(
        origin=f"{model.noun}, made of {', '.join(map(_described, model.members))}",
        data_version=sources[0].data_version if len(versions) == 1 else None,
        synthetic=any(source.synthetic for source in sources),
        licence=combine_licences(*(each or UNKNOWN_LICENCE for each in licences)) if any(licences) else None,
        trained_on=sorted({song for source in sources for song in source.trained_on}),
        trained_on_mixes={song: mix for source in sources for song, mix in source.trained_on_mixes.items()},
        trained_on_incomplete=not all(source.knows_training_songs for source in sources),
        member_data_versions=sorted({version for source in sources for version in source.data_versions}),
        fitted_on=sorted({song for source in sources for song in source.fitted_on}),
        plugins=list(dict.fromkeys(record for source in sources for record in source.plugins)),
        settings={"model": {"family": model.family}},
    )


def _described(member: Model) -> str:
    origin = member.provenance.origin
    return f"the model {model_digest(member)}" + (f" ({origin})" if origin else "")
