"""`svs separate`."""

import logging
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from svs.cli.options import Assignments, Backend, Json, Name, Params, settings_from
from svs.cli.output import emit, show_progress
from svs.errors import UserError
from svs.kernels.compiler import compile_ahead
from svs.processes import quick_imports
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def _format(*flags: str, text: str, **more: Any) -> Any:
    return Option(*flags, help=text, rich_help_panel="Format", **more)


def separate(
    inputs: Annotated[
        list[Path],
        Argument(metavar="FILE...", readable=False, help="Songs, folders of them, or - for standard input."),
    ],
    model: Annotated[
        str, Option("--model", metavar="MODEL", help="A folder, version or alias.")
    ] = "champion",
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="Where to write.")] = Path("separated"),
    filename: Annotated[
        str, Option(help="A stem's path in DIR, from {track}, {trackext}, {stem} and {ext}.")
    ] = "{track}/{stem}.{ext}",
    stems: Annotated[
        list[str] | None, Option("--stem", metavar="STEM", help="Write only this stem. Repeatable.")
    ] = None,
    two_stems: Annotated[str | None, Option(metavar="STEM", help="Write only STEM and no_STEM.")] = None,
    fresh: Annotated[bool, Option("--fresh", help="Skip no song that an earlier batch has done.")] = False,
    shifts: Annotated[int | None, Option(help="Average this many passes, each shifted in time.")] = None,
    overlap: Annotated[float | None, Option(help="The share of a chunk that the next one repeats.")] = None,
    device: Annotated[str | None, Option("--device", "-d", help="auto, cpu, mps, cuda or cuda:N.")] = None,
    backend: Backend = None,
    flac: Annotated[bool, _format("--flac", text="FLAC, 24-bit unless --int16.")] = False,
    mp3: Annotated[bool, _format("--mp3", text="MP3.")] = False,
    mp3_bitrate: Annotated[int, _format(text="In kbit/s.", min=8, max=320)] = 320,
    int16: Annotated[bool, _format("--int16", text="16-bit integers.")] = False,
    int24: Annotated[bool, _format("--int24", text="24-bit integers.")] = False,
    float32: Annotated[bool, _format("--float32", text="32-bit floats, the default of WAV.")] = False,
    clip_mode: Annotated[
        Literal["float", "rescale", "clamp"], _format(text="What to do where integers would clip.")
    ] = "float",
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Split songs into stems that add up to them. A batch skips the songs that are done."""
    if backend != "eager":
        compile_ahead()
    with quick_imports():
        from svs.audio.write import Encoding
        from svs.separation.batch import Output
        from svs.steps.separate import separate as separate_step

    depth = _one_of(int16=int16, int24=int24, float32=float32)
    encoding = Encoding(_one_of(flac=flac, mp3=mp3) or "wav", depth, clip_mode, mp3_bitrate)
    if mp3_bitrate != Encoding.mp3_bitrate and not mp3:
        log.warning("--mp3-bitrate is not used, since the stems are %s. Add --mp3.", encoding.format.upper())
    flags = {"name": name, "device": device, "separate.shifts": shifts, "separate.overlap": overlap}
    settings = settings_from(params, None, assignments, flags | {"separate.backend": backend}, training=False)
    output = Output(out.resolve(), encoding, filename, two_stems, stems or ())
    with show_progress("separate"):
        done = separate_step(Workspace.current(), settings, model, inputs, output, overlap, fresh)
    emit(as_json, done, *map(str, done.outputs))
    done.raise_for_failures()


def _one_of(**flags: bool) -> Any:
    """The name of the flag that was given, or None."""
    given = [flag for flag, value in flags.items() if value]
    if len(given) > 1:
        raise UserError(f"--{given[0]} and --{given[1]} exclude each other. Give one of them.")
    return given[0] if given else None
