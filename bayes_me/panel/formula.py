"""Parse formulas, and find the columns that they read."""

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.utils.code import sanitize_variable_names

from bayes_me.exceptions import SpecificationError, listing
from bayes_me.panel.limits import check_expansion, check_factor
from bayes_me.panel.vocabulary import ACROSS_ROWS, BASES, RESERVED, STEPPED, dotted, require_listed

_COMPARISON = "<"
_BASIS_SIZE = re.compile(r"(?:\bdf *=|\bdegree *=|^[^\[]*?,) *(\d+) *[,)]")


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula.

    Attributes
    ----------
    text
        As the user wrote it.
    columns
        Every column that it reads.
    categorical
        The columns that appear only as ``C(column)``.
    stepped
        Those that it compares, rounds or takes as categories anywhere.
    """

    text: str
    parsed: Any
    columns: tuple[str, ...]
    categorical: frozenset[str]
    stepped: frozenset[str]

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self.parsed)

    def factors(self, are_labels: bool) -> set[str]:
        """The columns that enter as categories, if they hold labels or if they hold numbers."""
        uses = (use for term in self.parsed for f in term.factors for use in _factor_uses(f))
        return {name for name, within in uses if _is_factor(within, are_labels)}

    def without(self, columns: Collection[str]) -> "Terms":
        """The terms that read none of these columns."""
        kept = [
            term
            for term in self.parsed
            if not any(name in columns for f in term.factors for name, _ in _factor_uses(f))
        ]
        return _from_terms(kept)

    def free_of(self, columns: Collection[str]) -> "Terms":
        """An intercept, and every term less its factors that read these columns."""
        rests = [
            [f for f in term.factors if not any(name in columns for name, _ in _factor_uses(f))]
            for term in self.parsed
        ]
        kept = [*formulaic.Formula("1"), *(Term(factors) for factors in rests if factors)]
        return _from_terms(list(dict.fromkeys(kept)))

    def plus(self, other: "Terms") -> "Terms":
        return _from_terms(list(dict.fromkeys([*self.parsed, *other.parsed])))

    def each(self) -> list["Terms"]:
        """Every term on its own."""
        return [_from_terms([term]) for term in self.parsed]


def _is_factor(within: tuple[str, ...], is_label: bool) -> bool:
    return within[-1:] == ("C",) or (is_label and set(within) <= {"I"})


def column_counts(terms: Terms, frame: pd.DataFrame) -> dict[str, int]:
    """About how many columns each term will have. Too large a factor is refused."""

    def count(factor: Any) -> int:
        widths = [1]
        for name, within in _factor_uses(factor):
            if _is_factor(within, frame[name].dtype != float) or ".astype" in within:
                levels = frame[name].nunique()
                if ".astype" not in within or "str" in factor.expr:
                    check_factor(name, levels)
                    widths.append(levels - 1)
            if BASES & set(within):
                widths += map(int, _BASIS_SIZE.findall(factor.expr))
        return max(widths)

    return {str(term): prod(map(count, term.factors)) for term in terms.parsed}


def _from_terms(terms: list[Any]) -> Terms:
    return _terms(" + ".join(map(str, terms)), formulaic.SimpleFormula(terms))


def column_terms(names: Sequence[str]) -> Terms:
    """Plain columns, as terms."""
    return _from_terms([Term([Factor(name, eval_method="lookup")]) for name in names])


def refuse_uncertain(formulas: Sequence[Terms], uncertain: Collection[str]) -> None:
    """Refuse the response and error-prone columns in formulas that cannot take them."""
    for terms in formulas:
        if found := [name for name in terms.columns if name in uncertain]:
            raise SpecificationError(
                f"The formula {terms.text!r} may use error-free covariates only. "
                f"Remove {listing(found)}."
            )


def parse_expression(text: str, argument: str) -> Terms:
    """One term, in which + and - are arithmetic rather than a formula's operators."""
    if not isinstance(text, str):
        raise SpecificationError(f"{argument} must be a string such as 'np.log(years)'.")
    return replace(parse_terms(f"0 + I({text})", argument), text=text)


def parse_terms(text: str, argument: str) -> Terms:
    """Parse a one-sided formula that was passed as ``argument``."""
    if not isinstance(text, str):
        raise SpecificationError(f"{argument} must be a string such as '1 + age', not {text!r}.")
    parsed = _parse(text.strip().removeprefix("~"), argument)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SpecificationError(f"{argument} takes terms alone, such as '1 + age', not {text!r}.")
    return _terms(text.strip(), parsed)


def require_intercept(text: str | None, argument: str) -> None:
    if text is not None and not parse_terms(text, argument).has_intercept:
        raise SpecificationError(f"{argument}{text!r} needs its intercept. Remove the 0.")


def parse_formula(text: str) -> tuple[str, Terms]:
    """Split ``response ~ terms``."""
    if not isinstance(text, str) or "~" not in text:
        raise SpecificationError(f"The formula must be a string 'response ~ terms', not {text!r}.")
    parsed = _parse(text, "The formula")
    left: Any = getattr(parsed, "lhs", None)
    factors = [f for term in left for f in term.factors] if _is_simple(left) else []
    if len(factors) != 1 or factors[0].eval_method.value != "lookup":
        raise SpecificationError(
            f"The left side of {text!r} must be one column. Compute the response in the data, and "
            "put a name with spaces in `backticks`."
        )
    if not _is_simple(parsed.rhs):
        raise SpecificationError(_no_bars(text))
    response, terms = factors[0].expr, _terms(text.split("~", 1)[1].strip(), parsed.rhs)
    if response in terms.columns:
        raise SpecificationError(f"The response {response!r} is also among the terms. Remove it.")
    return response, terms


def _is_simple(parsed: Any) -> bool:
    return isinstance(parsed, formulaic.SimpleFormula)


def _no_bars(text: str) -> str:
    return f"{text!r} has a '|' term. Leave it out: subject= names the grouping column."


def _parse(text: str, argument: str) -> Any:
    try:
        check_expansion([token.token for token in tokenize(text)], text)
        return formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        if "|" in text:
            raise SpecificationError(_no_bars(text)) from None
        reason = str(error).splitlines()[0]
        raise SpecificationError(
            f"{argument} cannot be read: {text!r}. {reason} Names with spaces go in `backticks`."
        ) from None


def _terms(text: str, parsed: Any) -> Terms:
    uses = [use for term in parsed for factor in term.factors for use in _factor_uses(factor)]
    columns = tuple(dict.fromkeys(name for name, _ in uses))
    categorical = set(columns) - {name for name, within in uses if within[-1:] != ("C",)}
    stepped = {name for name, within in uses if {*STEPPED, _COMPARISON} & set(within)}
    return Terms(text, parsed, columns, frozenset(categorical), frozenset(stepped))


def require_rowwise(parsed: Any) -> None:
    """Refuse terms whose value on a new row would depend on the rows that come with it."""
    for factor in (factor for term in parsed for factor in term.factors):
        if any(ACROSS_ROWS & set(within) for _, within in _factor_uses(factor)):
            raise SpecificationError(
                f"Term {factor.expr!r} uses other rows, so it has no value for new ones. Use "
                "center() or scale(), or compute it in the data."
            )


#: A column, and the calls and operators that hold it, from the outside in.
_Use = tuple[str, tuple[str, ...]]


def _factor_uses(factor: Any) -> Iterator[_Use]:
    if factor.eval_method.value == "lookup":
        yield factor.expr, ()
    elif factor.eval_method.value == "python":
        aliases: dict[str, str] = {}
        tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
        require_listed(tree)
        for name, within in _node_uses(tree, ()):
            yield aliases.get(name, name), within


def _node_uses(node: ast.AST, within: tuple[str, ...]) -> Iterator[_Use]:
    if isinstance(node, ast.Name):
        if node.id not in RESERVED:
            yield node.id, within
    elif isinstance(node, ast.Call):
        function = dotted(node.func)
        for part in [*ast.iter_child_nodes(node.func), *node.args, *node.keywords]:
            if function == "Q" and isinstance(part, ast.Constant):
                yield str(part.value), within
            else:
                yield from _node_uses(part, (*within, function))
    else:
        jumps = isinstance(node, ast.Compare) or isinstance(getattr(node, "op", 0), ast.FloorDiv)
        for child in ast.iter_child_nodes(node):
            yield from _node_uses(child, (*within, _COMPARISON if jumps else ""))
