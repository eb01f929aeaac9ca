"""Numbers, fates and states from the entries of a column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from lemjax.forest.cells import CENSORED, DIED, DIVIDED, UNSTATED
from lemjax.forest.columns import simplify

MISSING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", "?", "unknown")
)
_FATE_WORDS = {
    DIVIDED: "divided divide divides dividing division div mitosis split complete completed",
    CENSORED: "censored censor rightcensored alive survived lost exit exited left unfinished "
    "incomplete undivided notdivided end endofdata endofmovie movieend outofview outofframe "
    "userpruning pruned eod",
    DIED: "died die dies dead death apoptosis apoptotic lysis lysed killed",
}
_FATES = {word: fate for fate, words in _FATE_WORDS.items() for word in words.split()}
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
_NO_FATE = -2
_MAX_STATE = 2**31 - 1

Bad = Bool[np.ndarray, " cells"]


def factorize(column: pd.Series) -> tuple[Int[np.ndarray, " cells"], Any]:
    """Each row's code, -1 if it is empty, and the distinct entries. Lists count as their text."""
    try:
        return pd.factorize(column)
    except TypeError:
        return pd.factorize(column.map(str, na_action="ignore"))


def as_numbers(column: pd.Series) -> tuple[Float[np.ndarray, " cells"], Bad]:
    """The values, with NaN where one is missing, and which entries are no finite number."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        codes, entries = factorize(column.astype(object))
        values = np.array([*map(_number, entries.tolist()), np.nan])[codes]
    bad = np.isinf(values)
    values[bad] = np.nan
    return values, bad


def _number(entry: Any) -> float:
    """Infinite for an entry that is no number."""
    if isinstance(entry, str):
        entry = entry.replace("−", "-")
        if "_" in entry:
            return np.inf
    try:
        return np.inf if isinstance(entry, bool) else float(entry)
    except (TypeError, ValueError, OverflowError):
        return np.nan if str(entry).strip().lower() in MISSING else np.inf


def as_fates(column: pd.Series) -> tuple[Int[np.ndarray, " cells"], Bad]:
    """Fates from words, or from yes and no in a column called ``divided`` or ``censored``."""
    answers = {}
    if (name := simplify(column.name)) in ("divided", "censored"):
        yes, no = (DIVIDED, CENSORED) if name == "divided" else (CENSORED, DIVIDED)
        answers = dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, no)
    answers |= dict.fromkeys(MISSING, UNSTATED)
    codes, entries = factorize(column)
    fates = [
        answers.get(str(entry).strip().lower(), _FATES.get(simplify(entry), _NO_FATE))
        for entry in entries
    ]
    fate = np.array([*fates, UNSTATED], np.int8)[codes]
    return fate, fate == _NO_FATE


def as_states(column: pd.Series) -> tuple[Int[np.ndarray, " cells"], Bad]:
    values, bad = as_numbers(column)
    values[np.isnan(values)] = -1
    bad |= (values < -1) | (values > _MAX_STATE) | (values != np.round(values))
    return np.where(bad, -1, values).astype(np.int32), bad
