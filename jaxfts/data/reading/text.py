"""From the bytes of a delimited file to rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from jaxfts.data.reading import limits, words
from jaxfts.data.validation import logger

Row = tuple[int, list[str]]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = {
    "cp1252": (
        "àâæçéèêëîïôœùûüÿäöß",
        "áéíñóúüàèòïçºª",
        "áâãàçéêíóôõúºª",
        "àèéìòù",
        "åäæéöøü",
        "áðéíóúýþæö",
    ),
    "cp1250": ("áčďéěíňóřšťúůýžäĺľôŕ", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
}
_COMMONEST_LETTERS = {"cp1251": "оаеинтсрвлкяьі", "cp1253": "αοιετνηςσρκλάίήόέ"}
_DELIMITERS = "\t;|,"
_SAMPLE_CHARACTERS = 100_000
_SAMPLE_ROWS = 200
# Python's "surrogateescape" keeps a byte that it can't decode as this code point plus the byte.
_ESCAPE = 0xDC00


def decode(content: bytes, encoding: str | None, origin: str) -> str:
    chosen = encoding or _detect_encoding(content, origin)
    if encoding is None and chosen == "cp1252":
        return _mend(content).rstrip("\x00\x1a")
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"`encoding=` names no text encoding: {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{origin}, row {line}: this is not {chosen} text. Name its encoding with `encoding=`."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise _not_text(origin)
    return text


def _not_text(origin: str) -> ValueError:
    return ValueError(f"{origin} has zero bytes, so it is no text table. Save it as CSV or .xlsx.")


def _detect_encoding(content: bytes, origin: str) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE_CHARACTERS]
    # Digits in UTF-16 leave every second byte zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\x00" in content.rstrip(b"\x00"):
        raise _not_text(origin)
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        encoding = _code_page(head)
        logger.warning(
            "%s is not UTF-8 and was read as %s; if names look wrong, set `encoding=`.",
            origin,
            encoding,
        )
        return encoding
    return "utf-8"


def _mend(content: bytes) -> str:
    """Decode Windows-1252, or a mix of it and UTF-8, as edits on two systems leave."""
    text = content.decode("utf-8", "surrogateescape")
    strays = {_ESCAPE + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(strays)


def _code_page(head: bytes) -> str:
    """The Windows code page under which the letters outside ASCII are those of one language."""
    foreign = [
        line
        for line in head.splitlines()
        if re.search("[\udc80-\udcff]{3}", line.decode("utf-8", "surrogateescape"))
    ]
    # In Latin script, most letters outside ASCII stand beside one within it.
    is_latin = not foreign or 3 * len(re.findall(rb"[a-zA-Z][\x80-\xff]", head)) > sum(
        byte > 127 for byte in head
    )
    outside = bytes(byte for byte in head if byte > 127)

    def letters(page: str) -> list[str]:
        return [each for each in outside.decode(page, "replace").lower() if each.isalpha()]

    for page, alphabets in _ALPHABETS.items():
        used = set(letters(page))
        # Portuguese has õ before e alone, and the same byte is Hungarian's ő.
        used |= {"ő"} if page == "cp1252" and re.search(rb"\xf5[^e]", head) else set()
        if is_latin and any(used <= set(each) for each in alphabets):
            return page
    if not foreign:
        return "cp1252"
    shares = {
        page: sum(each in common for each in letters(page)) / len(outside)
        for page, common in _COMMONEST_LETTERS.items()
    }
    if max(shares.values()) > 0.55:
        return max(shares, key=shares.__getitem__)
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(foreign)).best()
    return best.encoding if best else "cp1252"


def split(text: str, origin: str) -> tuple[Iterator[Row], str]:
    """The rows with their line numbers, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    delimiter = declared[1] if declared else _detect_delimiter(text[:_SAMPLE_CHARACTERS])
    lines = max(text.count("\n"), text.count("\r"))
    limits.check_table(origin, rows=lines, cells=text.count(delimiter) + lines)
    return _rows(text, delimiter, origin), delimiter


def _detect_delimiter(sample: str) -> str:
    """The one that sets the most numbers and dates apart."""

    def score(delimiter: str) -> int:
        rows = islice(_parse(sample, delimiter), _SAMPLE_ROWS)
        cells = (cell for row in rows if len(row) > 1 for cell in row)
        return sum(words.is_datum(words.clean(cell)) for cell in cells)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Commas also stand inside numbers, so another delimiter need only come close to them.
    for delimiter in _DELIMITERS:
        if scores[delimiter] > max(scores.values()) / 3:
            return delimiter
    return " " if score(" ") else ","


def _parse(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str, origin: str) -> Iterator[Row]:
    line = 1
    try:
        for cells in _parse(text, delimiter):
            inner_lines = "".join(cells).split("\n")[1:]
            if any(_is_a_row(inner, delimiter) for inner in inner_lines):
                raise csv.Error
            yield line, cells
            line += 1 + len(inner_lines)
    except csv.Error:
        raise ValueError(
            f"{origin}, row {line}: a cell runs on too far. Look for a quotation mark that is "
            "never closed."
        ) from None


def _is_a_row(line: str, delimiter: str) -> bool:
    """Whether a line inside a quoted cell is a row of data that a stray quote swallowed."""
    return sum(words.is_datum(words.clean(cell)) for cell in line.split(delimiter)) > 1
