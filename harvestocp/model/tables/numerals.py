"""What a cell holds: a number, nothing, or text. Its decimal mark may be a comma or a point."""

import contextlib
import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-", "–", "—", ".", "..", "..."}
_FORM = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[%s '’][0-9]{3})+)(?:[%s][0-9]*)?|[%s][0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_FORMS = {mark: re.compile(_FORM % (other, mark, mark)) for mark, other in (".,", ",.")}
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?([ T].*)?|\d\d?[./-]\d\d?[./-]\d{2,4}")
_LONGEST = 60  # characters, of anything that could be a number


def text_of(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).replace("−", "-").split())


def is_missing(cell: Any) -> bool:
    return text_of(cell).lower() in _MISSING


def is_date(cell: Any) -> bool:
    return bool(_DATE.fullmatch(text_of(cell)) or hasattr(cell, "year") or isinstance(cell, np.datetime64))


def readings(cell: Any) -> dict[str, float]:
    """Its value under each decimal mark with which it is a finite number."""
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        with contextlib.suppress(OverflowError, ValueError):
            return dict.fromkeys(_FORMS, float(cell)) if math.isfinite(cell) else {}
    if not isinstance(cell, str) or len(text := text_of(cell)) > _LONGEST:
        return {}
    values = {
        mark: float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves, as 1,5 and 0.984 do and 1,234 does not."""
    return {mark for own in map(readings, cells) if len(own) == 1 for mark in own}
