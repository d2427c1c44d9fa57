"""From a path to the bytes of a file, and from bytes to text or to the elements of XML."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO
from xml.parsers import expat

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
_XML_START = re.compile(r"[\s\ufeff]*<(?:\?xml|!|[A-Za-z_][\w.-]*>\s*<)")
_XML_ROOT = re.compile(r"<([A-Za-z_][\w.-]*)")
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """A stream that can seek: the file itself, or the content of a pipe or of a gzipped file."""
    try:
        file = open(path, "rb")  # noqa: SIM115 (closed below, outside this handler)
    except (OSError, ValueError) as error:
        raise _unreadable(error) from error
    with file:
        try:
            stream = file if os.path.isfile(path) else _read_bounded(file, "the file")
            packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield _unpacked(stream) if packed else stream
        except OSError as error:
            raise _unreadable(error) from error


def check_size(stream: IO[bytes]) -> None:
    check_bytes(stream.seek(0, io.SEEK_END), "the file")
    stream.seek(0)


def whole(stream: IO[bytes]) -> bytes:
    check_size(stream)
    return stream.read()


def _unreadable(error: Exception) -> ODEError:
    cause = getattr(error, "strerror", None) or error
    pattern = ", or a pattern such as folder/*" if isinstance(error, IsADirectoryError) else ""
    return ODEError(f"cannot be opened ({cause}): give the path of a readable file{pattern}")


def _unpacked(stream: IO[bytes]) -> IO[bytes]:
    check_size(stream)
    try:
        with gzip.GzipFile(fileobj=stream) as packed:
            return _read_bounded(packed, "the unpacked file")
    except (OSError, EOFError, zlib.error) as error:
        raise ODEError(f"the gzip data are cut off or damaged ({error}): copy it again") from error


def _read_bounded(stream: io.BufferedIOBase, what: str) -> IO[bytes]:
    # Neither a pipe nor a gzip stream states a size that can be trusted.
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        check_bytes(content.tell() + len(block), what)
        content.write(block)
    content.seek(0)
    return content


def decode(content: bytes) -> str:
    """Text with plain line ends, spaces and minus signs."""
    encoding = wide_encoding(content)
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
    if not text.isascii():
        for lookalike, ascii_form in _LOOKALIKES.items():
            text = text.replace(lookalike, ascii_form)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ODEError(
            f"line {line} holds binary data: the file is damaged, or in none of the formats "
            "text, HDF5, .npy, .npz and pyerrors JSON. Save it as one of them"
        )
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = content[0:400:2], content[1:400:2]
    if 0 not in even and 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    if 0 not in odd and 2 * even.count(0) > len(even):
        return "utf-16-be"
    return None


def xml_root(start: bytes) -> str | None:
    """The first tag of a file that starts with these bytes, or None if it is not XML."""
    text = start.decode(wide_encoding(start) or "utf-8", "replace")
    if not _XML_START.match(text):
        return None
    root = _XML_ROOT.search(text)
    return root[1] if root else ""


_DEEPEST = 200
"""Levels of XML. Chroma's headers, the deepest that are read, have a few dozen."""


class XmlParser:
    """Parses XML as a stream, and calls `start` and `end` for each element. Expands no entity."""

    def __init__(self) -> None:
        self.path: list[str] = []
        """The tags that enclose the element."""
        self._text: list[str] = []
        self._expat = expat.ParserCreate()

    def start(self, tag: str) -> None:
        pass

    def end(self, tag: str, text: str) -> None:
        pass

    def fault(self, text: str) -> ODEError:
        return ODEError(f"line {self._expat.CurrentLineNumber}: {text}")

    def parse(self, stream: IO[bytes]) -> None:
        check_size(stream)
        parser = self._expat
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler = self._text.append
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        block = stream.read(_BLOCK_BYTES)
        decoder = codecs.getincrementaldecoder(wide_encoding(block) or "utf-8")("replace")
        try:
            parser.Parse(decoder.decode(block).lstrip("\ufeff \t\r\n").rstrip("\x1a"))
            while block := stream.read(_BLOCK_BYTES):
                parser.Parse(decoder.decode(block).rstrip("\x1a"))
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise ODEError(
                f"line {error.lineno}: the XML is cut off or damaged "
                f"({expat.ErrorString(error.code)}): copy it again, or leave it out"
            ) from error
        finally:
            del self._expat  # its handlers refer to us, which would keep all of this in memory

    def _refuse_doctype(self, *_: object) -> None:
        raise self.fault("a DOCTYPE can define entities, which are never expanded: remove it")

    def _open(self, tag: str, _: object) -> None:
        if len(self.path) >= _DEEPEST:
            raise self.fault("the XML is nested too deeply: is it the right file?")
        self._text.clear()
        self.start(tag)
        self.path.append(tag)

    def _close(self, tag: str) -> None:
        text = "".join(self._text).strip()
        self._text.clear()
        self.path.pop()
        self.end(tag, text)
