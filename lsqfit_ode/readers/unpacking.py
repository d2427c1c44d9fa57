"""From a path to the bytes of a file, and from bytes to text or to the tree of XML."""

import codecs
import gzip
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from xml.etree import ElementTree

from ..exceptions import ODEError
from .request import check_bytes

_BLOCK_BYTES = 2**16
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN_FORMS = {
    **{"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "},
    **{"\r\r\n": "\n", "\r\n": "\n", "\r": "\n"},
}


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """Return a stream that can seek: the file itself, or the content of a pipe or of a gzipped
    file."""
    try:
        file = open(path, "rb")  # noqa: SIM115 (closed below, outside this handler)
    except (OSError, ValueError) as error:
        pattern = ", or a pattern such as folder/*" if os.path.isdir(path) else ""
        raise ODEError(
            f"cannot be opened ({getattr(error, 'strerror', error)}): give the path of a readable "
            f"file{pattern}"
        ) from error
    with file:
        stream = file if os.path.isfile(path) else _read_bounded(file, "the file")
        is_packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        yield (
            _read_bounded(gzip.GzipFile(fileobj=stream), "the unpacked file")
            if is_packed
            else stream
        )


def _read_bounded(stream: Any, what: str) -> IO[bytes]:
    # Neither a pipe nor a gzip stream states a size that can be trusted.
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        check_bytes(content.tell() + len(block), what)
        content.write(block)
    content.seek(0)
    return content


def decode(stream: IO[bytes]) -> str:
    """The text gets plain line ends, spaces and minus signs."""
    check_bytes(stream.seek(0, io.SEEK_END), "the file")
    stream.seek(0)
    content = stream.read()
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ODEError(
                f"the file is cut off, or is not the {encoding} text that it starts as: "
                "save it again as UTF-8"
            ) from error
        # Legacy code pages agree on numbers; only the spelling of a name can suffer.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    for unusual, plain in _PLAIN_FORMS.items():
        text = text.replace(unusual, plain)
    if "\0" in text:
        line = line_of("\0", text)
        raise ODEError(
            f"line {line} holds binary data: the file is damaged, or in none of the formats "
            "text, HDF5, .npy, .npz and pyerrors JSON. Save it as one of them"
        )
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even = content[0:400:2]
    odd = content[1:400:2]
    if 0 not in even and 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    if 0 not in odd and 2 * even.count(0) > len(even):
        return "utf-16-be"
    return None


def line_of(expression: str, text: str) -> int:
    """Return the line in which the expression first matches."""
    return re.split(expression, text, maxsplit=1)[0].count("\n") + 1


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(?:\?xml|!|[A-Za-z_][\w.-]*>\s*<)", text))


def parse_xml(text: str) -> ElementTree.Element:
    if "<!DOCTYPE" in text:
        raise ODEError(
            f"line {line_of('<!DOCTYPE', text)}: a DOCTYPE can define entities, which are never "
            "expanded: remove it"
        )
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ODEError(
            f"the XML is cut off or damaged ({error}): copy it again, or leave it out"
        ) from error


def text_of(element: ElementTree.Element) -> str:
    return (element.text or "").strip()
