"""One factor of a formula, as a Python syntax tree in which a name may be any column's."""

import ast
import keyword
from collections.abc import Container, Hashable
from dataclasses import dataclass, field
from itertools import takewhile

from spcore._data.formula.vocabulary import is_foreign, known_names
from spcore.exceptions import InputError

STATA_PRODUCTS = "Write a:b for a#b, a*b for a##b, and I(x**2) for c.x#c.x."
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_SYNTAX_ADVICE = {
    "%in%": "Write g.isin(['a', 'b']) for %in%.",
    "%/%": "Write // for %/%.",
    "%%": "Write % for %%.",
    "&&": "Write & for &&.",
    "||": "Write | for ||.",
    "$": "Use the column's name alone.",
    "!": "Write ~ for the negation of a condition.",
}


@dataclass(frozen=True)
class Expression:
    """A factor. `text` names its columns, and `plain` says that it is a variable on its own.

    The names in `tree` are spelt as they were written, with any backticks.
    """

    text: str
    tree: ast.expr = field(compare=False)
    plain: bool

    @classmethod
    def variable(cls, name: str) -> "Expression":
        """The variable of this name."""
        return cls(name, ast.Name(f"`{name}`", ast.Load()), True)

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        """The expression with this tree."""
        return cls(ast.unparse(tree).replace("\n", " "), tree, isinstance(tree, ast.Name))

    @classmethod
    def read(cls, source: str, columns: Container[str]) -> "Expression":
        """Python code, in which ^ is a power and the names of `columns` may hold dots."""
        code, spellings = _as_python(source, columns)
        try:
            tree = ast.parse(f"({code})", mode="eval").body
        except SyntaxError as error:
            advice = (text for sign, text in _SYNTAX_ADVICE.items() if sign in source)
            raise InputError(
                f"{source!r} in the formula cannot be read: {error.msg}. "
                f"{next(advice, 'Put awkward column names in backticks.')}"
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = spellings.get(node.id, node.id)
            elif isinstance(node, ast.Compare) and _lacks_brackets(node):
                raise InputError(
                    f"In {source!r}, & and | would be applied before the comparison. Put each "
                    "comparison in brackets, as in (x > 0) & (z == 1)."
                )
        return cls.of(tree)

    @property
    def names(self) -> list[str]:
        """The names that may be columns: all but those of the functions called."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        functions = [call.func for call in calls]
        found = [
            unquoted(node.id)
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Name) and node not in functions
        ]
        quoted = (a for call in calls if ast.unparse(call.func) == "Q" for a in call.args)
        return found + [str(a.value) for a in quoted if isinstance(a, ast.Constant)]

    @property
    def called(self) -> set[str]:
        """The last part of the name of each function or method that is called."""
        calls = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return {ast.unparse(function).rpartition(".")[2] for function in calls}


def written_as(key: Hashable) -> str:
    """The name of a column in a formula. An aggregation leaves keys such as ('y', '')."""
    padded = isinstance(key, tuple) and set(key[1:]) == {""}
    return str(key[0] if isinstance(key, tuple) and padded else key)


def unquoted(spelling: str) -> str:
    """A name without its backticks."""
    return spelling[1:-1] if spelling.startswith("`") else spelling


def _as_python(source: str, columns: Container[str]) -> tuple[str, dict[str, str]]:
    """Valid Python for `source`, and the spelling for which each invented identifier stands.

    ^ is replaced before parsing, since Python would apply it after + and *.
    """
    stem = "_name"
    while stem in source:
        stem += "_"
    code, spellings, start = "", {}, 0
    while start < len(source):
        piece = _next_piece(source[start:])
        if piece == "#":
            raise InputError(f"{source!r} in the formula cannot be read. {STATA_PRODUCTS}")
        called = source[start + len(piece) :].lstrip().startswith("(")
        if name := piece if piece[0] == "`" else _awkward_name(piece, called, columns):
            piece = name
            spellings[f"{stem}{start}"] = name
            code += f" {stem}{start} "
        else:
            code += "**" if piece == "^" else piece
        start += len(piece)
    return code, spellings


def _next_piece(text: str) -> str:
    """The quotation, dotted word or single character with which `text` begins."""
    if text[0] not in "'\"`":
        return "".join(takewhile(lambda c: c.isalnum() or c in "._", text)) or text[0]
    end = 1
    while end < len(text) and text[end] != text[0]:
        end += 2 if text[end] == "\\" else 1
    return text[: end + 1]


def _awkward_name(word: str, called: bool, columns: Container[str]) -> str:
    """The start of a dotted word, if that is a name which Python would misread."""
    if not (word[0].isalpha() or word[0] == "_") or word in _OPERATOR_WORDS:
        return ""
    if called and "." in word and (word in known_names() or is_foreign(word)):
        return word
    name = word.rpartition(".")[0] if called else word
    while name and name not in columns:
        name = name.rpartition(".")[0]
    ordinary = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return "" if ordinary or name in ("True", "False", "None") else name


def _lacks_brackets(node: ast.Compare) -> bool:
    """Whether an operand joined by & or | reaches an end of the comparison, unbracketed."""
    return any(
        isinstance(operand, ast.BinOp)
        and isinstance(operand.op, ast.BitAnd | ast.BitOr)
        and (
            len(node.ops) > 1
            or operand.col_offset == node.col_offset
            or operand.end_col_offset == node.end_col_offset
        )
        for operand in (node.left, *node.comparators)
    )
