"""Text at the boundary: finding a file's encoding, and keeping users' text harmless on the way out."""

import codecs
import re
import unicodedata

# UTF-32's marks come first, since one of them starts with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# A password may contain a slash, as storage keys do; digits and a slash after the colon are a port.
_USER = r"[^/\s:@]+:(?!\d*/)\S*@|[^/\s]*@"
_URL = re.compile(rf"(\b[a-z][a-z0-9+.-]{{0,30}}://)({_USER})?([^\s?\"']*)(\?[^\s\"']*=[^\s\"']*)?", re.IGNORECASE)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:4096]
    for encoding, zeros, others in [
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ]:
        if zeros.count(0) > len(zeros) / 4 > others.count(0):
            return encoding
    return "utf-8" if _decodes(head, "utf-8") or _is_damaged_utf8(head) else _legacy_encoding(head)


def _is_damaged_utf8(head: bytes) -> bool:
    """Text in a code page is seldom valid UTF-8 by chance, so a few faults among many accents are damage."""
    text = head.decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults > 2 * faults


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def _legacy_encoding(head: bytes) -> str:
    # Western text has its accents one or two at a time. Detectors often misjudge it, having little to go on.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", head)]
    if sum(run for run in runs if run > 2) < sum(runs) / 3:
        return "cp1252" if _decodes(head, "cp1252") else "latin-1"
    from charset_normalizer import from_bytes

    lines = [line for line in head.splitlines()[:-1] or [head] if not line.isascii()]
    best = from_bytes(b"\n".join(lines[:2000])).best()
    return best.encoding if best else "latin-1"


def printable(text: str) -> str:
    """The text with control and direction codes written out, so that it cannot steer a terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def inert(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+]?\d+(\.\d*)?", text)
    return printable("'" + text if is_formula else text)


def without_credentials(text: str, url: str = "") -> str:
    """The text with the user, password and query removed from each URL, and those of `url` wherever they stand."""
    for _, user, _, query in _URL.findall(url):
        text = text.replace(user, "").replace(query, "")
    return _URL.sub(r"\1\3", text)


def composed(text: str) -> str:
    """One spelling for an accented letter, which some systems save as a letter and an accent."""
    return unicodedata.normalize("NFC", text)
