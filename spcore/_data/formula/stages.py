"""Finding ``[endogenous ~ instruments]`` on the right side of a formula."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from spcore.exceptions import InputError

EXAMPLE = "'y ~ x + [z1 + z2 ~ q1 + q2]'"


class Stages(NamedTuple):
    """The text outside the brackets, and on each side of the ~ within them."""

    exogenous: str
    endogenous: str
    instruments: str


def split_stages(text: str, tokens: Sequence[Any]) -> Stages | None:
    """The three parts of a right side with these tokens, or None if no brackets hold a ~."""
    opened: list[int] = []
    tildes: dict[int, int] = {}
    found = []
    for number, token in enumerate(tokens):
        if token.kind.value == "context" and token.token in "([":
            opened.append(number)
        elif token.kind.value == "context" and opened:
            if (first := opened.pop()) in tildes and tokens[first].token == "[":
                found.append((first, number, len(opened)))
        elif token.kind.value == "operator" and "~" in token.token and opened:
            tildes.setdefault(opened[-1], text.index("~", token.source_start))
    if not found:
        return None
    first, last, depth = found[0]
    before, after = [t.token for t in tokens[:first]], [t.token for t in tokens[last + 1 :]]
    is_added = before[-1:] in ([], ["+"]) and (not after or after[0][0] in "+-")
    if len(found) > 1 or depth or not is_added:
        raise InputError(
            "All the endogenous terms, interactions included, go in one pair of brackets that is "
            f"added to the other terms, as in {EXAMPLE}."
        )
    start, tilde, stop = tokens[first].source_start, tildes[first], tokens[last].source_start
    # An empty sum stands in for the brackets, and leaves the intercept as it was.
    outside = f"{text[:start]}(1 - 1){text[stop + 1 :]}"
    return Stages(outside, text[start + 1 : tilde], text[tilde + 1 : stop])
