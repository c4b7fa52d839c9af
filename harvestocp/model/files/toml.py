"""From the text of a model file to TOML tables, forgiving what editors and word processors do to a file."""

import re
import tomllib
import unicodedata
from typing import Any

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.model.formulas.parser import comma_advice

_PIECE = re.compile(
    r'''(?P<kept>"""(?:[^\\]|\\[\s\S])*?"{3,5}|\'\'\'[\s\S]*?\'{3,5}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|\#.*)'''
    r"""|[“”„«"](?P<curly>[^"“”»\n]*+)[“”»"]|[‘’](?P<single>[^‘’'\n]*+)[‘’']"""
    r"|(?P<word>[\w\u0300-\u036f∞]++)|(?P<other>[\s\S])"
)
_FOLLOWS_KEY = re.compile(r"[^\S\n]*+[=.\]]")
_LOOSE_NUMBER = re.compile(
    r"(?im)^([^=\n\"'#]*+=[ "
    r"\t]*+)([-+]?(?:\.[0-9]++(?:e[-+]?[0-9]++)?|[0-9]++\.|inf|infinite|infinity))(?=[ \t]*+(#|$))"
)
_DEEP_KEY = re.compile(r"""(?m)^[\[ \t]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""")


def read_tables(text: str) -> dict[str, Any]:
    mended = _mend(text)
    too_deep = ModelError(
        f"tables or lists are nested too deeply (limit {limits.FORMULA_DEPTH}). A model needs 3 levels."
    )
    if _DEEP_KEY.search(mended):  # tomllib takes quadratic time and memory over these
        raise too_deep
    try:
        tables = tomllib.loads(mended)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ModelError(_explain(str(error), mended.split("\n"))) from None
    if not tables:
        raise ModelError("the file is empty. `harvestocp show schaefer --toml` prints a model to start from.")
    return tables


def line_of(text: str, key: tuple[str, ...]) -> int | None:
    """The line that sets a key, or failing that the nearest table around it."""
    table: list[str] = []
    best, best_depth = None, 0
    for number, line in enumerate(_mend(text).split("\n"), 1):
        header = re.match(r"\s*\[([^\[\],]*)\]\s*(#|$)", line)
        entry = re.match(r"([^=#\[]+)=", line)
        if not (found := header or entry):
            continue
        parts = [part.strip(" \t\"'") for part in found[1].split(".")]
        table, path = (parts, parts) if header else (table, table + parts)
        # A user's own names, in second place or in a table of the fit, are case-sensitive.
        named = path[0].lower() in ("parameters", "definitions", "states", "controls", "series", "choices")
        own = 2 if path[0].lower() == "fit" else 1 if named else None
        path = [part if i == own else fold_key(part) for i, part in enumerate(path)]
        if len(path) > best_depth and tuple(path) == key[: len(path)]:
            best, best_depth = number, len(path)
    return best


def fold_key(key: str) -> str:
    """The one spelling of a table's or a key's name."""
    folded = re.sub(r"[\s-]+", "_", key.strip().lower())
    return {"maximise": "maximize", "minimise": "minimize"}.get(folded, folded)


def _mend(text: str) -> str:
    """Valid TOML for what is plainly meant. Lines keep their numbers, and straight-quoted text is left alone."""

    text = re.sub(r"(?m)^```\w*$", "", text)  # copied from a Markdown page

    def piece(match: re.Match[str]) -> str:
        kind, found = match.lastgroup, match[str(match.lastgroup)]
        if kind in ("curly", "single"):
            return '"' + found.replace('"', '\\"') + '"'
        if kind == "word" and found == "∞":
            return "inf"
        if kind == "word" and not found.isascii() and _FOLLOWS_KEY.match(text, match.end()):
            return f'"{unicodedata.normalize("NFC", found)}"'
        if kind == "other" and found != "\n" and (found.isspace() or found in "\u200b\u2060"):
            return " "
        return "-" if kind == "other" and found in "−–" else found

    return _LOOSE_NUMBER.sub(r'\1"\2"', _PIECE.sub(piece, text))


def _explain(complaint: str, lines: list[str]) -> str:
    place = re.search(r"\(at line (\d+), column \d+\)", complaint)
    number = int(place[1]) if place else max(i for i, line in enumerate(lines, 1) if line.strip())
    line = lines[number - 1].strip()[:300]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    reason = re.sub(r" \(at .*\)", "", complaint)[:200]
    if "digits" in complaint:
        return "a number has thousands of digits. The largest number is about 1e308."
    if complaint.startswith(("Cannot overwrite", "Cannot declare", "Cannot redefine", "Duplicate")):
        advice = f"{key} is a duplicate: it is given twice. Remove or rename one."
    elif comma := re.fullmatch(r"([-+]?[0-9]+),([0-9]+(?:[eE][-+]?[0-9]+)?)", value):
        advice = comma_advice(comma[1], comma[2])
    elif line.startswith("["):
        advice = "this is not a table heading. Write it like [parameters] or [states.x]."
    elif not equals:
        advice = f"expected name = value, a [table] heading or a # comment ({reason})."
    elif not re.fullmatch(r"""[\w."' -]+""", key) or re.search(r"\w +\w", key):
        advice = f"{key} cannot be a key. Use letters, digits and _, without spaces."
    elif not value:
        advice = f"{key} has no value. Give one, or remove the line."
    elif re.fullmatch(r"[-+0-9.,'_ ]+%?", value):
        advice = f"{value} is not a number. Write digits with at most one decimal point, such as 1200.5 or 0.05."
    elif value[0] not in "\"'{" and '"' not in value:
        quoted = f'["{value.strip("[]")}"]' if value[0] == "[" else f'"{value}"'
        advice = f"a formula or text must be in quotes. Write {key} = {quoted}."
    else:
        advice = f"this is not valid TOML ({reason}). Check that quotes and brackets are closed."
    return f"line {number}: {advice}\n    {''.join(c if c.isprintable() else '?' for c in line)}"
