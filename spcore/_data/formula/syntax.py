"""Reading a formula into terms, and refusing operators that would not do what they seem to."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import Any

from spcore._data.formula.expression import STATA_PRODUCTS, Expression, written_as
from spcore._data.formula.stages import EXAMPLE, Stages, split_stages
from spcore.exceptions import InputError


@dataclass(frozen=True)
class Term:
    """A product of factors and a number. The intercept has no factors."""

    factors: tuple[Expression, ...]
    scale: float = 1.0

    @property
    def label(self) -> str:
        """The name by which options refer to the term."""
        texts = (f"`{f.text}`" if f.plain and ":" in f.text else f.text for f in self.factors)
        return ":".join(texts) or "Intercept"


@dataclass(frozen=True)
class Formula:
    """The response, if there is one, and the terms in the order of their columns.

    `quotients` maps each a/b as written to its factors. It nests b in a, which only their types
    can tell from a division. `endogenous` holds those of the terms that stand before the ~ in
    ``[z ~ q]``, and `instruments` what stands after it, which is not among the terms.
    """

    response: Expression | None
    terms: tuple[Term, ...]
    quotients: Mapping[str, tuple[Expression, ...]]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()


def parse(
    formula: str,
    columns: Iterable[Hashable],
    others: Iterable[Hashable] = (),
    *,
    instruments: bool = False,
) -> Formula:
    """Read a formula for a table with these columns. It may also name `others`, but . does not.

    `instruments` says whether the model can take ``[z ~ q]``.
    """
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    own = list(dict.fromkeys(map(written_as, columns)))
    names = {*own, *map(written_as, others)}
    try:
        left, right = _sides(formula)
        response = _response(left, names) if left.strip() else None
        used = response.names if response else []
        side = _RightSide(formula, names, [name for name in own if name not in used], used)
        stages = split_stages(right, _tokens(right))
        if stages is None:
            return Formula(response, side.read(right), side.quotients)
        if not instruments:
            raise InputError(
                f"This model cannot instrument [{stages.endogenous}~{stages.instruments}]: it "
                "takes every regressor as exogenous. For a linear model that can, use SARAR "
                "or Panel."
            )
        return _with_instruments(response, side, stages)
    except FormulaicError as error:
        raise _unreadable(formula, str(error).splitlines()[0]) from None


def _with_instruments(response: Expression | None, side: "_RightSide", stages: Stages) -> Formula:
    """The formula of three stages. Outside the brackets, . leaves out what they hold."""
    if any(token.token == "." for text in stages[1:] for token in _tokens(text)):
        raise InputError(f"Name the terms in the brackets, as in {EXAMPLE}: . is not read there.")
    endogenous, excluded = (
        tuple(term for term in side.read(text) if term.factors) for text in stages[1:]
    )
    if not endogenous or not excluded:
        raise InputError(f"The brackets need terms on both sides of their ~, as in {EXAMPLE}.")
    taken = {name for term in endogenous + excluded for f in term.factors for name in f.names}
    side.unused = [name for name in side.unused if name not in taken]
    exogenous = side.read(stages.exogenous)
    outside = {frozenset(term.factors) for term in exogenous}
    for term in endogenous:
        if frozenset(term.factors) in outside | {frozenset(one.factors) for one in excluded}:
            raise InputError(
                f"{term.label!r} is endogenous, so write it only before the ~ in the brackets."
            )
    # An exogenous regressor instruments itself, whether or not the brackets repeat it.
    excluded = tuple(term for term in excluded if frozenset(term.factors) not in outside)
    if not excluded:
        raise InputError("Every instrument is also a regressor. At least one must be excluded.")
    terms = sorted(exogenous + endogenous, key=lambda term: len(term.factors))
    return Formula(response, tuple(terms), side.quotients, endogenous, excluded)


def _unreadable(formula: str, reason: str) -> InputError:
    return InputError(f"The formula {formula!r} cannot be read: {reason}")


def _tokens(text: str) -> list[Any]:
    from formulaic.parser.algos import tokenize

    return list(tokenize(text))


def _sides(formula: str) -> tuple[str, str]:
    """The text before and after the ~ that is outside all brackets."""
    depth = 0
    for token in _tokens(formula):
        if token.kind.value == "context":
            depth += 1 if token.token in "([" else -1
        elif token.kind.value == "operator" and "~" in token.token and depth == 0:
            cut = formula.index("~", token.source_start)
            return formula[:cut], formula[cut + 1 :]
    return "", formula


def _factor(token: Any, names: Collection[str]) -> Expression:
    if token.kind.value == "name":
        return Expression.variable(token.token)
    return Expression.read(token.token, names)


def _response(text: str, names: Collection[str]) -> Expression:
    """The left side, on which operators are arithmetic, as they are in R."""
    text = text.strip()
    tokens = [token for token in _tokens(text) if token.kind.value != "context"]
    kinds = [token.kind.value for token in tokens]
    if kinds in (["name"], ["python"]):
        return _factor(tokens[0], names)
    operators = {token.token for token in tokens if token.kind.value == "operator"}
    if "value" not in kinds and operators <= {"+", "|", ":", ","}:
        raise InputError(f"A model has one response, not {text!r}. For a sum, write I(a + b).")
    if kinds == ["value"]:
        raise InputError(f"The response is the number {text}. For a column, write `{text}`.")
    return Expression.read(f"I({text})", names)


class _RightSide:
    """formulaic's algebra of terms, run on invented names so that no two factors share one."""

    def __init__(
        self, formula: str, names: Collection[str], unused: list[str], responses: list[str]
    ) -> None:
        self.formula, self.names, self.unused, self.responses = formula, names, unused, responses
        self.factors: dict[str, Expression] = {}
        self.stand_ins: dict[Expression, str] = {}
        self.quotients: dict[str, tuple[Expression, ...]] = {}

    def read(self, text: str) -> tuple[Term, ...]:
        """The terms, those with the fewest factors first."""
        from formulaic.parser import DefaultFormulaParser

        tokens = _tokens(text)
        for first, second in pairwise(tokens):
            if {first.kind.value, second.kind.value} <= {"name", "python", "value"}:
                raise _unreadable(
                    self.formula,
                    f"there is no operator between {first.token} and {second.token}. Write "
                    "'y ~ a + b', and put names with spaces in backticks.",
                )
        code, parser = " ".join(map(self._code, tokens)), DefaultFormulaParser()
        pending = [root := parser.get_ast(code)]
        while pending:
            if hasattr(node := pending.pop(), "operator"):
                self._check(node)
                pending += node.args
        terms = list(root.to_terms())
        if "%in%" in code and set(terms) != set(
            parser.get_ast(code.replace("%in%", ":")).to_terms()
        ):
            raise InputError(
                "b %in% a is a:b in R, but a + a:b in formulaic. Write the one that you mean."
            )
        return tuple(sorted(map(self._term, terms), key=lambda term: len(term.factors)))

    def _code(self, token: Any) -> str:
        kind, text = token.kind.value, str(token.token)
        if kind in ("name", "python"):
            return self._stand_in(_factor(token, self.names))
        if text == ".":
            found = [self._stand_in(Expression.variable(name)) for name in self.unused]
            return f"({' + '.join(found) or '1 - 1'})"
        if kind == "value" and not text.replace(".", "", 1).isdecimal():
            raise _unreadable(self.formula, f"{text} is no term. Put column names in backticks.")
        if kind != "operator":
            return text
        if "|" in text or "~" in text:
            raise InputError(
                f"The formula {self.formula!r} has several parts, but 'y ~ x' is expected. Write "
                "absorb='g', or else + C(g), for the effects of groups, + [z ~ q] for an "
                "endogenous z with the instrument q, and I(a | b) for either of two conditions."
            )
        if text != "in" and not set(text) <= set("+-*/:^"):
            advice = STATA_PRODUCTS if "#" in text else "Put calculations inside I(...)."
            raise _unreadable(self.formula, f"{text} does not join terms. {advice}")
        return "%in%" if text == "in" else text

    def _stand_in(self, factor: Expression) -> str:
        name = self.stand_ins.setdefault(factor, f"f{len(self.factors)}")
        self.factors.setdefault(name, factor)
        return name

    def _term(self, term: Any) -> Term:
        factors = tuple(self.factors[f.expr] for f in term.factors if f.expr in self.factors)
        scale = prod(float(f.expr) for f in term.factors if f.expr not in self.factors)
        if not factors and scale != 1:
            raise InputError(
                f"The number {term} is not a term. Put arithmetic inside I(...), as in "
                f"I(x + {term}), and the name of a column in backticks."
            )
        return Term(factors, scale)

    def _written(self, node: Any, nested: bool = False) -> str:
        """A part of the formula as text again."""
        if not hasattr(node, "operator"):
            factor = self.factors.get(node.token)
            if factor is None:
                return str(node.token)
            quote = factor.plain and not factor.text.isidentifier()
            return f"`{factor.text}`" if quote else factor.text
        symbol = node.operator.symbol.replace("^", "**")
        parts = [self._written(part, nested=True) for part in node.args]
        text = f" {symbol} ".join(parts) if len(parts) > 1 else symbol + parts[0]
        return f"({text})" if nested else text

    def _check(self, node: Any) -> None:
        """Refuse an operator on terms that can only have been meant as arithmetic."""
        symbol = node.operator.symbol
        if symbol == "+":
            return
        sides = [[term for term in part.to_terms() if term.degree] for part in node.args]
        first, last = sides[0], sides[-1]
        if symbol == "-":
            self._check_removal(node, first if len(sides) == 2 else [], last)
            return
        alone = len(first) == len(last) == 1
        if symbol in ("**", "^"):
            order = getattr(node.args[1], "token", "")
            arithmetic = len(first) < 2 or not order.isdecimal() or int(order) < 1
        elif alone and set(first[0].factors) & set(last[0].factors):
            arithmetic = True
        elif symbol == ":":
            arithmetic = not all(part.to_terms() for part in node.args)
        else:
            arithmetic = not (first and last)
        if arithmetic:
            text = self._written(node)
            raise InputError(
                f"In a formula, {text} combines terms and does no arithmetic. "
                f"Write I({text.replace(' : ', ' * ')})."
            )
        if symbol == "/":
            factors = (f for term in first + last for f in self._term(term).factors)
            self.quotients[self._written(node)] = tuple(factors)

    def _check_removal(self, node: Any, present: list[Any], removed: list[Any]) -> None:
        for term in node.args[-1].to_terms():
            label = self._term(term).label
            if term in removed and term not in present and label not in self.responses:
                before = self._written(node.args[0]).rpartition(" + ")[2] if present else ""
                difference = f"{before} - {label}" if before.isidentifier() else f"... - {label}"
                raise InputError(
                    f"In a formula, - removes a term, but {label!r} is not among those before it. "
                    f"For a difference write I({difference}); otherwise leave it out."
                )
