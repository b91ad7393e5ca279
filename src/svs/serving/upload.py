"""Saving a form's `file` as it arrives. Its name is kept as text and never used as a path."""

from pathlib import Path
from typing import BinaryIO

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.exceptions import HTTPException
from starlette.requests import Request

from svs.serving.slots import limited_body

FIELD = b"file"
MAX_HEADER_BYTES = 8192
USAGE_HINT = "Send multipart/form-data with the audio in one field named `file`."


async def save_upload(request: Request, megabytes: float, path: Path) -> str:
    """Write the field's content to `path`, and return the name that the client gave it."""
    kind, options = parse_options_header(request.headers.get("content-type"))
    if kind.lower() != b"multipart/form-data" or not options.get(b"boundary"):
        raise HTTPException(415, f"The request is not a form. {USAGE_HINT}")
    with path.open("wb") as file:
        form = _Form(file)
        try:
            parser = form.parser(options[b"boundary"])
            async for piece in limited_body(request, megabytes):
                parser.write(piece)
        except FormParserError as error:
            raise HTTPException(400, f"The form is malformed. {USAGE_HINT}") from error
    if form.name is None:
        raise HTTPException(422, f"The form has no file. {USAGE_HINT}")
    if not form.ended:
        raise HTTPException(400, "The form ends before its closing boundary. Send it again.")
    return form.name


class _Form:
    def __init__(self, file: BinaryIO) -> None:
        self.name: str | None = None
        self.ended = False
        self._file = file
        self._field = self._value = self._disposition = b""

    def parser(self, boundary: bytes) -> MultipartParser:
        return MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: self._add_to_header(data[start:end], b""),
                "on_header_value": lambda data, start, end: self._add_to_header(b"", data[start:end]),
                "on_header_end": self._end_header,
                "on_headers_finished": self._begin_content,
                "on_part_data": lambda data, start, end: self._write(data[start:end]),
                "on_end": self._end,
            },
        )

    def _add_to_header(self, field: bytes, value: bytes) -> None:
        self._field, self._value = self._field + field, self._value + value
        if len(self._field) + len(self._value) > MAX_HEADER_BYTES:
            raise FormParserError

    def _end_header(self) -> None:
        if self._field.lower() == b"content-disposition":
            self._disposition = self._value
        self._field = self._value = b""

    def _begin_content(self) -> None:
        options = parse_options_header(self._disposition)[1]
        self._disposition = b""
        # An option sent in the form would be silently ignored, so any other field is refused.
        field = options.get(b"name", b"")
        if field != FIELD or self.name is not None:
            shown = field.decode(errors="replace")[:50]
            raise HTTPException(
                422, f"The form has an extra field {shown!r}. {USAGE_HINT} Options go in the URL."
            )
        self.name = options.get(b"filename", b"").decode(errors="replace")

    def _write(self, data: bytes) -> None:
        self._file.write(data)

    def _end(self) -> None:
        self.ended = True
