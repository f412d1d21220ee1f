"""From the bytes of a case file to its tables, forgiving what editors and keyboards do to TOML."""

import codecs
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from problems.toolkit.case.errors import CaseError

MAX_BYTES = 1_000_000
MAX_DEPTH = 16

DECIMAL_COMMA = "Write numbers with a decimal point, not a decimal comma"

_log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_TOKEN = re.compile(
    r"""(?P<verbatim>\"\"\"(?s:.*?)\"\"\"|'''(?s:.*?)'''|'[^'\n]*')
      | (?P<comment>\#[^\n]*)
      | "(?P<string>(?:[^"\\\n]|\\.)*)"
      | [\u201c\u201e\u2018](?P<typeset>[^\u201c\u201d\u201e\u2018\u2019\n]*)[\u201c\u201d\u2019]""",
    re.VERBOSE,
)
# While the code is being repaired, this character stands for each string.
_HOLE = "\0"
_NAME = r"[\w\u0300-\u036f-]+(?:[ ]+[\w\u0300-\u036f-]+)*"
_DOTTED = rf"(?:{_NAME}|{_HOLE})(?:[ \t]*\.[ \t]*(?:{_NAME}|{_HOLE}))*"
_KEY = re.compile(rf"[ \t]*\[[ \t]*({_DOTTED})[ \t]*\][ \t]*$|[ \t]*({_DOTTED})[ \t]*=")


def read_text(path: Path) -> str:
    """The text of a small file in UTF-8, UTF-16, UTF-32 or Windows-1252, with Unix line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise CaseError(f"Cannot read the case file {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise CaseError(
            f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a case file. "
            "A mesh goes in a file of its own, named by the key 'mesh'."
        )
    text = _decode(data, path)
    if text is None or _HOLE in text:
        raise CaseError(f"{path} is not a text file. Save the case as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The tables of a case. ``source`` names the text in messages."""
    repaired = _repair(text, source)
    try:
        return tomllib.loads(repaired)
    except ValueError as error:
        raise CaseError(_explain(str(error), text, source)) from None


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML where it is TOML, and otherwise a string."""
    text = text.strip()
    try:
        return parse_toml(f"value = {text}", f"'{text}'")["value"] if "#" not in text else text
    except CaseError as error:
        if not text.startswith(("[", "{")):
            return text
        hint = "" if re.search("[\"']", text) else " A shell removes quotes, so wrap it all: 'a=[\"y\", 0]'."
        raise CaseError(f"{error}{hint}") from None


def plain_number(text: str) -> int | float | None:
    """The number that a string spells, with any kind of minus sign, or None."""
    text = text.translate(_LOOKALIKES).strip()
    if re.fullmatch(r"[+-]?[0-9]{1,18}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?", text) else None


def _decode(data: bytes, path: Path) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8" or b"\0" in data:
            return None
    # Byte by byte, since a file that two editors have saved can be UTF-8 in part.
    text = data.decode("utf-8", "surrogateescape")
    if _STRAY_BYTE.search(_TOKEN.sub(lambda match: "" if match["comment"] else match[0], text)):
        _log.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8.", path
        )
    return _STRAY_BYTE.sub(lambda match: bytes([ord(match[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _repair(text: str, source: str) -> str:
    """Turn near-TOML into TOML, line for line."""
    strings: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        if match["comment"]:
            return ""
        strings.append(match["verbatim"] or _quote(match["string"] or match["typeset"] or ""))
        return _HOLE

    code = _TOKEN.sub(set_aside, text.replace(_HOLE, "")).translate(_LOOKALIKES)
    lines, depth = [], 0
    for line in code.split("\n"):
        key = _KEY.match(line) if depth == 0 else None
        head, rest = (line[: key.end()], line[key.end() :]) if key else ("", line)
        for bracket in re.findall(r"[\[\]{}]", rest):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_DEPTH:
                raise CaseError(f"{source} nests lists more than {MAX_DEPTH} deep. Check its brackets.")
        if head.count(".") > MAX_DEPTH:
            raise CaseError(f"{source} nests tables more than {MAX_DEPTH} deep. Check its keys.")
        _refuse_mixed_commas(rest, source)
        lines.append(re.sub(_NAME, r'"\g<0>"', head) + _respell(rest))
    pieces = iter(strings)
    return re.sub(_HOLE, lambda _: next(pieces), "\n".join(lines))


def _quote(content: str) -> str:
    r"""A TOML string in which a lone backslash is itself: in "meshes\new.msh" nobody means a new line."""
    escaped = re.sub(r'\\[\\"]|\\u[0-9a-fA-F]{4}|([\\"])', lambda m: "\\" + m[1] if m[1] else m[0], content)
    return f'"{escaped}"'


def _respell(code: str) -> str:
    """Write .5, 5., 1.e-3 and True as TOML wants them."""
    code = re.sub(r"(?<![\w.\0])\.(?=\d)", "0.", code)
    code = re.sub(r"(?<=\d)\.(?=[eE][+-]?\d|[\s,\]}]|$)", ".0", code)
    return re.sub(r"\b(true|false)\b", lambda match: match[0].lower(), code, flags=re.IGNORECASE)


def _refuse_mixed_commas(code: str, source: str) -> None:
    """[0,5, 1] is valid TOML for three numbers, but was most likely meant as two."""
    for items in re.findall(r"\[([^\[\]]*)\]", code):
        found = re.search(r"(?<![\w.])(?<![eE][+-])\d+,\d+(?![\d.])", items)
        if found and re.search(r",\s+\S", items) and not re.search(r"\d\.\d", items):
            raise CaseError(
                f"{source}: '{found[0]}' in a list could be one number or two. {DECIMAL_COMMA}, "
                "and put a space after each comma that separates two."
            )


def _explain(error: str, text: str, source: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", error)
    if place is None:
        return f"{source} is not valid TOML: a number in it is too long. Shorten it."
    lines = text.rstrip().split("\n")
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1].strip()[:200]
    code = _TOKEN.sub('""', line.partition("#")[0])
    cause = error[: place.start()]
    if text.lstrip().startswith(("$MeshFormat", "<?xml", "<Xdmf")) or source.lower().endswith(".geo"):
        return f"{source} is a mesh, not a case file. Name it in a case file, or give it with --mesh."
    if "twice" in cause or "overwrite" in cause:
        remedy = "Give each key and each table once"
    elif re.search(r"\d,\d", code) and not re.search(r"[*/^(]", code):
        remedy = DECIMAL_COMMA
    elif re.search(r"=.*([*/^(]|(?<![\d.])[^\W\d])", code):
        remedy = "Put names, paths and expressions in quotes, and leave out units"
    else:
        remedy = "Each line is 'key = value' or '[table]', with its quotes and brackets closed"
    where = f"{source}, line {number}" if len(lines) > 1 or line not in f"value = {source[1:-1]}" else source
    return f"{where}: cannot read `{line}` ({cause[0].lower()}{cause[1:]}). {remedy}."
