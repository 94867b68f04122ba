"""What a formula may contain.

A formula is evaluated as Python, and may come from a file. So every formula is held to these
lists, and whatever can be fitted can also be saved and opened.
"""

import ast

from bayes_me.exceptions import SpecificationError

_CODINGS = ["Treatment", "Poly", "Sum", "Helmert", "Diff"]
_CONTRASTS = ["treatment", "SAS", "sum", "helmert", "diff", "poly"]
#: They make several columns of one.
BASES = {"poly", "bs", "cr", "cs", "cc"}
#: The first row keeps the centres and knots of the fitted data.
_TRANSFORMS = ["center", "scale", "standardize", *BASES]
_TRANSFORMS += ["C", "I", "Q", "abs", "exp", "exp2", "exp10", "log", "log2", "log10"]
_NUMPY = ["abs", "sqrt", "cbrt", "square", "power", "exp", "expm1", "log", "log1p", "log2", "log10"]
_NUMPY += ["sin", "cos", "tan", "arcsin", "arctan", "tanh", "arcsinh"]
_NUMPY += ["maximum", "minimum", "clip", "where", "logical_and", "logical_or", "logical_not"]
_ROUNDING = ["floor", "ceil", "round", "sign", "digitize", "isin"]
_SUMMARIES = ["mean", "median", "std", "var", "min", "max", "sum", "quantile"]

#: Their result jumps as a value changes. A leading dot marks a method of a column.
STEPPED = {*(f"np.{name}" for name in _ROUNDING), "C", ".round", ".isin", ".between", ".astype"}
#: Their result on one row depends on the others.
ACROSS_ROWS = {f"{on}.{name}" for on in ("np", "") for name in _SUMMARIES} | {".rank"}
FUNCTIONS = {*_TRANSFORMS, *_CODINGS, *STEPPED, *ACROSS_ROWS, ".abs", ".clip"}
FUNCTIONS |= {f"np.{name}" for name in _NUMPY} | {f"contr.{name}" for name in _CONTRASTS}
#: Names that are not columns.
RESERVED = {"np", "contr", *_CODINGS, "float", "int", "bool", "str"}
_CONSTANTS = {"np.pi", "np.e", "np.inf", *(f"contr.{name}" for name in _CONTRASTS)}
_SYNTAX = (ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List)
_MORE_SYNTAX = (ast.Tuple, ast.keyword, ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load)


def dotted(node: ast.AST) -> str:
    """``log``, ``np.log`` or ``.clip``, for what a call or an attribute names."""
    if isinstance(node, ast.Attribute):
        owner = getattr(node.value, "id", "")
        return f"{owner if owner in ('np', 'contr') else ''}.{node.attr}"
    return getattr(node, "id", "")


def require_listed(node: ast.AST) -> None:
    """Refuse anything but columns, constants, operators and calls of the listed functions."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        _require_function(node.func)
        children = [*node.args, *node.keywords]
        settings = (part for child in children[1:] for part in ast.walk(child))
        if dotted(node.func) in BASES and any(isinstance(part, ast.BinOp) for part in settings):
            raise SpecificationError(f"Write the settings of {ast.unparse(node)} as plain numbers.")
        if dotted(node.func).startswith("."):
            children.append(node.func.value)  # type: ignore[attr-defined]
    elif isinstance(node, ast.Attribute) and dotted(node) in _CONSTANTS:
        return
    elif not isinstance(node, _SYNTAX + _MORE_SYNTAX) or _is_runaway(node):
        raise SpecificationError(
            f"A formula cannot contain {ast.unparse(node)!r}. It takes columns, numbers, operators "
            "and the usual functions. Compute anything else in the data, and put a name with a dot "
            "in `backticks`."
        )
    for child in children:
        require_listed(child)


def _require_function(node: ast.AST) -> None:
    if (name := dotted(node).rpartition(".")[2]) in ("lag", "shift", "diff", "cumsum") and (
        dotted(node) not in FUNCTIONS
    ):
        raise SpecificationError(
            f"{name}() would run across subjects. Compute the column first, with "
            f"data.groupby(subject)[column].{name.replace('lag', 'shift')}()."
        )
    if dotted(node) not in FUNCTIONS:
        raise SpecificationError(
            f"The formula calls {ast.unparse(node)}(), which is not known. Use NumPy's usual "
            "functions as np.sqrt(x), or compute the column in the data."
        )


def _is_runaway(node: ast.AST) -> bool:
    """Python's integers have no limit, so 9**9**9 would never end."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift)):
        return False
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return False
    return not all(
        isinstance(part, ast.Constant) and isinstance(part.value, int | float) and part.value < 1000
        for part in (getattr(side, "operand", side) for side in (node.left, node.right))
    )
