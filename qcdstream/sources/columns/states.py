"""Words that stand for numbers, and the error that lists the words that do not."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import Ambiguity

SWITCHES = {"on": 1.0, "off": 0.0, "open": 1.0, "closed": 0.0, "true": 1.0, "false": 0.0}
MOST_WORDS = 30  # beyond which a column is plainly not one of readings


def lowered(states: Mapping[str, float]) -> dict[str, float]:
    return {word.strip().lower(): number for word, number in states.items()}


def numbers_of(cells: pa.Array, states: Mapping[str, float]) -> np.ndarray:
    """The number for each trimmed cell that is among the lower-case `states`, and NaN for any other."""
    if not states:
        return np.full(len(cells), np.nan)
    places = pc.index_in(pc.utf8_lower(cells), pa.array(list(states), pa.string())).fill_null(-1)
    return np.array([*states.values(), np.nan])[places.to_numpy()]


def recoded(values: Any, states: Mapping[str, float]) -> Any:
    """A state may itself be a number, as -1 is for a trace of rain in some networks."""
    found = values
    for word, number in states.items():
        with suppress(ValueError):
            found = np.where(values == float(word), values.dtype.type(number), found)
    return found


def unknown_words(words: Mapping[str, str]) -> Ambiguity:
    """`words` gives the place where each was first seen."""
    (first, place), shown = next(iter(words.items())), list(words)[:MOST_WORDS]
    others = f" Nor {'is' if len(shown) == 2 else 'are'} {', '.join(map(repr, shown[1:]))}." * (
        len(shown) > 1
    )
    return Ambiguity(
        f"{place} holds {first!r}, which is not a number.{others}{' There are more.' * (len(words) > len(shown))} "
        f"If {'they mark gaps' if others else 'it marks a gap'}, give missing_values={shown}. For a word that "
        f"stands for a number, give states, as in states={{{first!r}: 0}}.",
        missing_values=shown,
    )
