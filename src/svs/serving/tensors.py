"""The Open Inference Protocol's request and reply bodies, as JSON or with its binary tensor extension."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError
from pydantic_core import to_json

from svs.audio import Samples
from svs.audio.limits import MAX_CHANNELS, check_layout
from svs.errors import UserError

AUDIO = "audio"
RATE = "sample_rate"
DATATYPES = {AUDIO: ("FP32", "FP64"), RATE: ("INT32", "INT64")}
DTYPES = {"FP32": "<f4", "FP64": "<f8", "INT32": "<i4", "INT64": "<i8"}
BLOCK_VALUES = 2**16


class InputParameters(BaseModel):
    binary_data_size: Annotated[int, Field(ge=0)] | None = None


class Input(BaseModel):
    name: Literal["audio", "sample_rate"]
    shape: Annotated[list[Annotated[int, Field(ge=1, le=2**31)]], Field(max_length=2)]
    datatype: Literal["FP32", "FP64", "INT32", "INT64"]
    parameters: InputParameters | None = None
    data: list[Any] | None = None


class OutputParameters(BaseModel):
    binary_data: bool | None = None


class Output(BaseModel):
    name: str
    parameters: OutputParameters | None = None


class RequestParameters(BaseModel):
    binary_data_output: bool = False


class InferenceRequest(BaseModel):
    id: Annotated[str, Field(max_length=1024)] | None = None
    parameters: RequestParameters | None = None
    inputs: Annotated[list[Input], Field(min_length=2, max_length=2)]
    outputs: Annotated[list[Output], Field(max_length=64)] | None = None

    def wants_binary(self, name: str) -> bool:
        for output in self.outputs or []:
            if output.name == name and output.parameters and output.parameters.binary_data is not None:
                return output.parameters.binary_data
        return bool(self.parameters and self.parameters.binary_data_output)


def read_request(path: Path, json_bytes: int) -> tuple[InferenceRequest, Samples, int]:
    """The request, its audio as `(samples,)` or `(channels, samples)`, and the audio's rate."""
    with path.open("rb") as file:
        try:
            request = InferenceRequest.model_validate_json(file.read(json_bytes))
        except ValidationError as error:
            first_error = error.errors(include_input=False)[0]
            location = ".".join(map(str, first_error["loc"])) or "The request"
            raise UserError(f"{location}: {first_error['msg']}. The inputs are {AUDIO} and {RATE}.") from None
    sizes = [tensor.parameters.binary_data_size if tensor.parameters else None for tensor in request.inputs]
    if json_bytes + sum(filter(None, sizes)) != path.stat().st_size:
        raise UserError("The body's length is not that of its JSON and its tensors. Check binary_data_size.")

    arrays: dict[str, np.ndarray] = {}
    offset = json_bytes
    for tensor, size in zip(request.inputs, sizes, strict=True):
        arrays[tensor.name] = _array(tensor, path, offset, size)
        tensor.data = None
        offset = offset + (size or 0)
    if len(arrays) < 2 or arrays[RATE].size != 1 or not arrays[AUDIO].ndim:
        raise UserError(f"Send {AUDIO} of shape [channels, samples], and {RATE} of shape [1].")
    audio = arrays[AUDIO]
    rate = int(arrays[RATE].item())
    if audio.ndim == 2 and len(audio) > MAX_CHANNELS:
        raise UserError(f"{AUDIO} has {len(audio)} channels. Send [channels, samples], up to {MAX_CHANNELS}.")
    check_layout("The audio", rate, 1)
    with np.errstate(over="ignore"):
        audio = audio.astype(np.float32, copy=False)
    if not np.isfinite(audio).all():
        raise UserError(f"{AUDIO} holds NaN or infinity. Replace those samples first.")
    return request, audio, rate


def _array(tensor: Input, path: Path, offset: int, size: int | None) -> np.ndarray:
    if tensor.datatype not in DATATYPES[tensor.name]:
        raise UserError(f"{tensor.name} is {tensor.datatype}. Send {' or '.join(DATATYPES[tensor.name])}.")
    dtype = np.dtype(DTYPES[tensor.datatype])
    count = math.prod(tensor.shape)
    mismatch = UserError(f"{tensor.name} of shape {tensor.shape} takes {count} {tensor.datatype} numbers.")
    if size is not None:
        if size != count * dtype.itemsize:
            raise mismatch
        return np.fromfile(path, dtype, count, offset=offset).reshape(tensor.shape)
    rows = tensor.data or []
    nested = [len(row) if isinstance(row, list) else None for row in rows[:1]] != [None]
    if nested and not all(isinstance(row, list) and [len(rows), len(row)] == tensor.shape for row in rows):
        raise mismatch
    values = [value for row in rows for value in row] if nested else rows
    if len(values) != count or not set(map(type, values)) <= ({int, float} if dtype.kind == "f" else {int}):
        raise mismatch
    try:
        return np.array(values, np.float64 if dtype.kind == "f" else np.int64).reshape(tensor.shape)
    except OverflowError:
        raise mismatch from None


def write_reply(path: Path, head: dict[str, str], stems: dict[str, Samples], binary: set[str]) -> int:
    """Write the reply, and return the length of its JSON. A block at a time, as text is 5 times the size."""
    with path.open("wb") as file:
        file.write(_open_object(head) + b'"outputs": [')
        for index, (name, stem) in enumerate(stems.items()):
            file.write(
                b"," * bool(index) + _open_object({"name": name, "datatype": "FP32", "shape": stem.shape})
            )
            if name in binary:
                file.write(b'"parameters": {"binary_data_size": %d}}' % stem.nbytes)
                continue
            file.write(b'"data": [')
            flat = stem.reshape(-1)
            for start in range(0, len(flat), BLOCK_VALUES):
                file.write(b"," * bool(start) + to_json(flat[start : start + BLOCK_VALUES].tolist())[1:-1])
            file.write(b"]}")
        file.write(b"]}")
        json_bytes = file.tell()
        for name, stem in stems.items():
            if name in binary:
                file.write(np.ascontiguousarray(stem, "<f4").data)
    return json_bytes


def _open_object(members: dict[str, Any]) -> bytes:
    """A JSON object with room for more members."""
    return json.dumps(members).encode()[:-1] + b", "
