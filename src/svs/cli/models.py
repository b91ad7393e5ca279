"""`svs models presets`, `catalogue`, `import`, `export`, `truncate` and `quantize`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from svs.cli.options import Assignments, Data, Json, Name, Params, settings_from
from svs.cli.output import emit, show_progress, synthetic_note, table
from svs.errors import UserError
from svs.workspace import Workspace

Out = Annotated[Path, Option(metavar="DIR", help="The model folder to write.")]


def presets(as_json: Json = False) -> None:
    """List the presets, with their sizes and their published scores."""
    from svs.models.factory import list_presets, missing_extras

    listed = list_presets()
    rows = [(row.name, f"{row.parameters:,}", row.published_sdr, row.conditions) for row in listed]
    shown = table(["Preset", "Parameters", "Published SDR", "Measured on"], rows)
    shown.columns[1].justify = "right"
    notes = ["Parameters are for stereo and one stem. Scores are as published, in dB."]
    for family, extra in missing_extras().items():
        notes.append(f"The presets of {family} come with `pip install '.[{extra}]'` in svs's checkout.")
    emit(as_json, listed, shown, *notes)


def catalogue(as_json: Json = False) -> None:
    """List the published models that can be named wherever a model is. Nothing is downloaded."""
    from svs.models.exchange.catalogue import CATALOGUE

    listed = [
        {"name": name, "published_sdr": entry.sdr, "licence": entry.licence, "source": entry.source}
        for name, entry in CATALOGUE.items()
    ]
    shown = table(["Name", "Published SDR", "Licence"], [tuple(row.values())[:3] for row in listed])
    scores = "Scores are as published, in dB, for the vocals of MVSep's Multisong set."
    emit(as_json, listed, shown, scores, "--json also gives each model's address.")


def import_model(
    file: Annotated[
        str,
        Argument(
            help="A checkpoint of MSST, HT Demucs, Open-Unmix or the U-Net paper's authors: a path, "
            "hf://owner/repo/file, or a name in the catalogue. Or the YAML of a bag of Demucs's models, "
            "or a folder of Open-Unmix's targets."
        ),
    ],
    out: Out,
    config: Annotated[
        str | None,
        Option(metavar="FILE", help="The YAML that came with a checkpoint of MSST: a path or an hf:// file."),
    ] = None,
    licence: Annotated[
        str | None, Option(metavar="TEXT", help="The licence of the weights, for the model card.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn a published checkpoint into a model folder."""
    from svs.models.exchange.checkpoint import import_checkpoint
    from svs.models.exchange.published import is_published, local_file, open_published
    from svs.models.folder import check_model_folder, save_model

    check_model_folder(out)
    preset = None
    yaml = local_file(config) if config else None
    if is_published(file) and not Path(file).is_file():
        model = open_published(file, yaml)
    else:
        preset, model = import_checkpoint(Path(file), yaml)
    if licence:
        model.provenance = model.provenance.model_copy(update={"licence": licence})
    save_model(model, out)
    result = {"model": out.resolve(), "preset": preset, "parameters": model.count_parameters()}
    emit(
        as_json,
        result
        | {"family": model.family, "stems": model.signature.stems, "licence": model.provenance.licence},
        f"Imported {preset or model.family}: {result['parameters']:,} parameters.",
        f"Stems: {', '.join(model.signature.stems)}",
        *([f"Licence: {model.provenance.licence}"] if model.provenance.licence else []),
        f"Model: {result['model']}",
    )


def export(
    model: Annotated[str, Argument(help="A model folder, a version, an alias or a published model.")],
    out: Annotated[
        Path,
        Option(
            metavar="PATH",
            help="What to write: a model folder, a .onnx file, a .ckpt for MSST, or a .th for Demucs.",
        ),
    ] = Path("model.onnx"),
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Write a model to run elsewhere: as a model folder, as ONNX, or as a checkpoint of MSST or Demucs."""
    from svs.models.combined import Combined
    from svs.models.exchange import demucs_package
    from svs.models.exchange.htdemucs import export_htdemucs
    from svs.models.exchange.msst import SUFFIX, export_msst
    from svs.models.folder import save_model
    from svs.registry.reference import check_out, open_model

    if out.suffix.lower() not in ("", ".onnx", SUFFIX, demucs_package.SUFFIX):
        raise UserError(
            f"{out} names no format. Give a file that ends in .onnx, or in {SUFFIX} for MSST, "
            f"or in {demucs_package.SUFFIX} for Demucs, or a folder with no dot in its name."
        )
    if not out.suffix:
        check_out(out, model, "a copy of itself")
    opened = open_model(Workspace.current(), model, name)
    if out.suffix and isinstance(opened, Combined):
        raise opened.refusal(f"no {out.suffix} file can hold", "Export it as a folder, or its members singly")
    result = {"model": out.resolve(), "chunk_samples": opened.chunk_samples, **opened.signature.model_dump()}
    lines = ["Its Wiener filter is not in the file."] if opened.config.wiener_iterations else []
    if not out.suffix:
        save_model(opened, out)
        lines = []
    elif out.suffix.lower() == SUFFIX:
        result["config"] = export_msst(opened, out).resolve()
        lines.append(f"Config: {result['config']}")
    elif out.suffix.lower() == demucs_package.SUFFIX:
        export_htdemucs(opened, out)
    else:
        from svs.separation.backends.onnx_export import export_onnx

        export_onnx(opened, out)
        if opened.chunking and opened.chunking.standardize:
            lines.append(
                "It expects a standardised song, which is left to you: see docs/reference/separating.md."
            )
        if opened.chunking and opened.chunking.style == "whole":
            lines.append(
                "It sees one chunk, where svs gives the network the whole song, so its stems differ."
            )
    emit(as_json, result, *lines, f"Model: {result['model']}")


def truncate(
    model: Annotated[str, Argument(help="A dilated GRU: a model folder, a version or an alias.")],
    blocks: Annotated[int, Option(min=0, help="Keep this many blocks, counted from the input.")],
    out: Out,
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Remove the last blocks of a trained dilated GRU, to hear and score what the others do."""
    from svs.models.folder import save_model
    from svs.models.truncate import first_blocks
    from svs.registry.reference import check_out, open_model

    check_out(out, model, "a part of it")
    shorter = first_blocks(open_model(Workspace.current(), model, name), blocks)
    save_model(shorter, out)
    result = {"model": out.resolve(), "blocks": blocks, "parameters": shorter.count_parameters()}
    emit(as_json, result, f"Kept {result['parameters']:,} parameters.", f"Model: {result['model']}")


def quantize(
    model: Annotated[str, Argument(help="A model folder, a version, an alias or a published model.")],
    out: Out,
    data: Data = None,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Write an int8 copy of a model, calibrated on its own validation songs or on those of --data."""
    from svs.data.versions.index import open_version
    from svs.models.folder import save_model
    from svs.registry.reference import check_out, open_model
    from svs.steps.prepare import prepare
    from svs.steps.quantize import check_quantizable
    from svs.steps.quantize import quantize as quantize_model

    check_out(out, model, "its int8 copy")
    workspace = Workspace.current()
    flags = {"data.source": data, "name": name}
    settings = settings_from(params, None, assignments, flags, training=False)
    opened = open_model(workspace, model, settings.name)
    check_quantizable(opened)
    with show_progress("quantize"):
        version = prepare(workspace, settings, [model]).version if data else opened.provenance.data_version
        if version is None:
            raise UserError("This model does not record its validation songs. Name some with --data.")
        corpus = open_version(workspace, version)
        made = quantize_model(opened, corpus, settings.separate, settings.device)
    save_model(made.model, out)
    change = f"{-made.loss_db:+.2f} dB{synthetic_note(corpus.manifest.synthetic)}"
    emit(
        as_json,
        {"model": out.resolve(), "layers": made.layers, "loss_db": made.loss_db},
        f"{made.layers} layers compute in int8. The validation SDR changes by {change}.",
        f"Model: {out.resolve()}",
    )
