"""From bytes to text."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250", "cp1254"]
_OTHERS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "big5", "gb18030"]
_USUAL = 1.25  # times chardet's confidence in the Western code page, which is the commonest


def _code_page(data: bytes) -> str:
    """Guess the code page of text that is not UTF-8.

    Latin text has non-ASCII bytes here and there, while other scripts have whole words of them.
    """
    import chardet

    head = data[: 2**20]
    cells = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", head))
    text = b" ".join(cells)
    foreign = re.search(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])", text)
    pages = _LATIN + _OTHERS if foreign else _LATIN
    found = chardet.detect_all(text, ignore_threshold=True, include_encodings=pages)
    scores = {codecs.lookup(f["encoding"]).name: f["confidence"] for f in found if f["encoding"]}
    if "cp1252" in scores and not foreign:
        scores["cp1252"] *= _USUAL
    return max(scores, key=scores.__getitem__, default="cp1252")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's bytes as text.

    A byte order mark overrides `encoding`. With neither, the text is UTF-16 if it has many zero
    bytes, and otherwise UTF-8. Failing that, a code page is guessed, and a sentence is added to
    `notes`.

    Raises:
        ValueError: if the encoding is unknown, or the bytes are not valid in it.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if not (encoding := marked or encoding) and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        # Text that is mostly UTF-8 is damaged UTF-8, not a code page.
        readable = data[: 2**20].decode(errors="replace")
        if encoding or len(re.findall("[^\0-\x7f\ufffd]", readable)) > 2 * readable.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"row {line} is not valid {encoding or 'UTF-8'}; give the encoding"
            ) from None
    guess = _code_page(data)
    notes.append(
        f"the file is not UTF-8 and was read as {guess}; if names look wrong, give the encoding"
    )
    return decode(data, guess, notes)
