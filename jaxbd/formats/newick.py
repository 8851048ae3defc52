"""Newick syntax, read without recursion."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.raw import MAX_LENGTH, RawTree, check_tips, parse_lengths, within_limit
from jaxbd.formats.text import excerpt

COMMENT = r"\[(?:[^\[\]]++|\[(?:[^\[\]]++|\[[^\[\]]*+\])*+\])*+\]"
# A quote opens a name only at the start of a word, so that Cote_d'Ivoire needs none.
QUOTED = r"""'(?<![^\s(),=;\]]')(?:[^']++|'')*+'|"(?<![^\s(),=;\]]")[^"]*+\""""
_STATEMENT = re.compile(rf"""(?:[^;\['"]++|{COMMENT}|{QUOTED}|(?<=[^\s(),=;\]])['"])*+""")
_COMMENT_OR_QUOTED = re.compile(f"({COMMENT}|{QUOTED})")
BLANK = re.compile(rf"(?:\s++|{COMMENT})*+")
_COMMA_LENGTH = re.compile(r":\s*+-?\d++,\d++(?:[eE][-+]?\d++)?+(?=\s*+(?:[,)\[]|$))")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b"(),"))
_OPEN, _COMMA = b"(,"
_QUOTED_NAME = "\0"


def statements(text: str, start: int = 0) -> Iterator[slice]:
    """Where the statements lie: the stretches between semicolons outside quotes and comments."""
    while start < len(text):
        end = statement_end(text, start)
        if end < len(text) and text[end] != ";":
            line = text.count("\n", 0, end) + 1
            raise InputError(
                f"The {'comment' if text[end] == '[' else 'quote'} at "
                f"{excerpt(text[end : end + 30])} on line {line} is never closed. Close it, or "
                "if the file was cut short, delete its last tree."
            )
        if match_end(BLANK, text, start) < end:
            yield slice(start, end)
        start = end + 1


def statement_end(text: str, start: int) -> int:
    """The next semicolon outside quotes and comments, or else where reading has to stop."""
    end = text.find(";", start)
    if end >= 0 and not any(text.find(mark, start, end) >= 0 for mark in "['\""):
        return end
    return match_end(_STATEMENT, text, start)


def match_end(pattern: re.Pattern[str], text: str, start: int = 0) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start


def unquote(word: str) -> str:
    if word[0] == "'":
        return word[1:-1].replace("''", "'")
    return word[1:-1] if word[0] == '"' else word


def parse_newick(statement: str) -> RawTree:
    """One tree, from one of `statements`."""
    start = match_end(BLANK, statement)
    body, notes = _with_decimal_points(statement[start:])
    _check_size(body)
    text, quoted, comments = _lift_quotes_and_comments(body)
    parents, closing_order = _structure(text)

    # A comma or a closing bracket ends each node's "label:length", in postorder.
    pieces = text.replace("(", "").replace(")", ",").split(",")
    labels = [piece.partition(":")[0].strip() for piece in pieces]
    printed = [piece.partition(":")[2] for piece in pieces]
    del pieces
    for at, name in quoted:
        if labels[at] != _QUOTED_NAME:
            raise InputError(
                f"There is stray text beside the quoted name {excerpt(name)}. Add the missing "
                "comma, or double any quote inside the name."
            )
        labels[at] = name
    position = np.empty(len(parents), dtype=np.intp)
    position[closing_order] = np.arange(len(parents))
    return RawTree(
        np.array(parents),
        _lengths(printed, labels)[position],
        np.array(labels, dtype=object)[position].tolist(),
        {closing_order[at]: comment for at, comment in comments.items()},
        header=statement[:start],
        decimals=_padded_decimals(printed[:-1][:200]),
        notes=notes,
    )


def _with_decimal_points(text: str) -> tuple[str, tuple[str, ...]]:
    """Programs that follow the locale write `A:0,5`.

    As Newick that has a tip 5 without a length, so no dated tree is lost by the other reading.
    """
    if not _COMMA_LENGTH.search(text, 0, 10_000):
        return text, ()
    parts = _COMMENT_OR_QUOTED.split(text)
    plain = "".join(parts[::2])
    if re.search(r":\s*+-?\d*+\.", plain) or (
        2 * len(_COMMA_LENGTH.findall(plain)) <= len(re.findall(r":\s*+(?!0\s*+[,)]\D|0$)", plain))
    ):
        return text, ()
    for at in range(0, len(parts), 2):
        parts[at] = _COMMA_LENGTH.sub(lambda length: length[0].replace(",", "."), parts[at])
    return "".join(parts), ("The branch lengths have decimal commas.",)


def _check_size(text: str) -> None:
    """Counted in place, so that a tree beyond the limit costs no more memory than its text."""
    for mark, per_tip in ((",", 1), ("(", 2)):
        count = text.count(mark) + 1
        if not within_limit(count // per_tip):
            count -= sum(found[0].count(mark) for found in _COMMENT_OR_QUOTED.finditer(text))
            check_tips(count // per_tip)


def _lift_quotes_and_comments(text: str) -> tuple[str, list[tuple[int, str]], dict[int, str]]:
    """Plain Newick, and the quoted names and comments by their node's place in postorder."""
    quoted: list[tuple[int, str]] = []
    comments: dict[int, list[str]] = {}
    if "[" in text or "'" in text or '"' in text:
        parts, node = _COMMENT_OR_QUOTED.split(text), 0
        for at in range(1, len(parts), 2):
            node += parts[at - 1].count(",") + parts[at - 1].count(")")
            if parts[at][0] != "[":
                quoted.append((node, unquote(parts[at])))
                parts[at] = _QUOTED_NAME
                continue
            if not parts[at + 1].lstrip().startswith("("):
                comments.setdefault(node, []).append(parts[at])
            parts[at] = ""
        text = "".join(parts)
    return text, quoted, {node: "".join(found) for node, found in comments.items()}


def _structure(text: str) -> tuple[list[int], list[int]]:
    """Parents in preorder, and the nodes in the order in which they end."""
    # The first search is quick, and rules out the second for most files.
    if re.search(r"\((?<=[^(,]\()", text) and (stray := re.search(r"[^(,\s]\s*+\(", text)):
        raise InputError(
            f"A bracket opens in the wrong place, at "
            f"{excerpt(text[max(0, stray.end() - 30) : stray.end() + 10])}. Add the missing comma "
            "or semicolon, or put the name in quotes."
        )
    parents, closing_order, node = [-1], [], 0
    for mark in text.encode(errors="replace").translate(None, _NOT_STRUCTURE):
        if mark != _OPEN:
            closing_order.append(node)
            node = parents[node]
            if node < 0:
                raise InputError(
                    "A comma or a closing bracket lies outside the tree's outer brackets. "
                    "Check that this is a Newick tree, and that its brackets pair up."
                )
            if mark != _COMMA:
                continue
        parents.append(node)
        node = len(parents) - 1
    if node:
        raise InputError(
            "The tree ends before all its brackets are closed. If the file was cut short, copy "
            "it again or delete its last tree."
        )
    return parents, [*closing_order, 0]


def _lengths(printed: list[str], labels: list[str]) -> np.ndarray:
    try:
        lengths = np.fromiter(map(float, printed[:-1]), float, len(printed) - 1)
    except ValueError:
        return parse_lengths(printed, labels)
    if not np.all(np.abs(lengths) < MAX_LENGTH) or "_" in "".join(printed):
        return parse_lengths(printed, labels)
    return np.append(lengths, parse_lengths(printed[-1:], labels[-1:]))


def _padded_decimals(printed: list[str]) -> int | None:
    fractions = [number.strip().partition(".")[2] for number in printed if number.strip() != "0"]
    widths = set(map(len, fractions))
    return widths.pop() if len(widths) == 1 and all(map(str.isdigit, fractions)) else None
