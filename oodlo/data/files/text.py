"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from oodlo.errors import OodloError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark is its beginning.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))


def read_lines(file: Path, encoding: str | None = None) -> list[str]:
    """UTF-8, UTF-16 and UTF-32 are recognised. Any other `encoding` must be named, as a guess would garble names."""
    content = file.read_bytes()
    found = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    # In UTF-16 without a mark, ASCII has a zero on one side of each pair. Zeros that pad a cell lie on both.
    lead = content[1::2].count(0) - content[::2].count(0)
    if found == "utf-8-sig" and abs(lead) > len(content) / 8:
        found = "utf-16-le" if lead > 0 else "utf-16-be"
    for name in (found, *([encoding] if encoding else [])):
        try:
            return re.split(r"\r\n|\r|\n", content.decode(name).translate(_INVISIBLE))
        except UnicodeDecodeError as error:
            line = content[: error.start].count(b"\n") + 1
        except LookupError as error:
            raise OodloError(f"files.encoding={name} is not an encoding. Give one such as cp1252.") from error
    raise OodloError(
        f"Line {line} of {file} is neither UTF-8 nor UTF-16. Save the file as UTF-8, or name its encoding, "
        "such as files.encoding=cp1252 for Excel in Western Europe and the Americas."
    )
