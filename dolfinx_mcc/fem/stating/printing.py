"""UFL expressions as text that is close to what the user typed."""

import numpy as np
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

# How tightly a text binds, as in Python.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_LONGEST = 240

# UFL adds these of its own accord, as when a number multiplies a tensor.
_UNWRITTEN = classes.Conj | classes.ComponentTensor | classes.IndexSum | classes.Variable
_OPERATORS = {
    classes.Division: ("/", _PRODUCT),
    classes.Power: ("**", _POWER),
    classes.LT: ("<", _COMPARISON),
    classes.GT: (">", _COMPARISON),
    classes.LE: ("<=", _COMPARISON),
    classes.GE: (">=", _COMPARISON),
}
_FUNCTIONS = {
    classes.Trace: "tr",
    classes.Determinant: "det",
    classes.Deviatoric: "dev",
    classes.Inverse: "inv",
    classes.Transposed: "transpose",
    classes.AndCondition: "And",
    classes.OrCondition: "Or",
    classes.NotCondition: "Not",
    classes.VariableDerivative: "diff",
}

type _Text = tuple[str, int]


def as_written(root: Expr, names: dict[Expr, str]) -> str:
    """An expression with these names for some Functions. UFL may have reordered its operands."""
    texts: dict[Expr, _Text] = {}
    for node in unique_post_traversal(root):
        if node in names:
            texts[node] = names[node], _ATOM
        elif isinstance(node, classes.Terminal):
            text = _terminal(node)
            texts[node] = text, _PRODUCT if text.startswith("-") else _ATOM
        else:
            text, binding = _operation(node, [texts[operand] for operand in node.ufl_operands])
            texts[node] = text if len(text) <= _LONGEST else text[:_LONGEST] + "…", binding
    return texts[root][0]


def _terminal(node: Expr) -> str:
    if isinstance(node, classes.Argument):
        return "v"
    if isinstance(node, classes.Coefficient):
        return getattr(node, "name", "f")
    if isinstance(node, classes.Constant):
        value = np.asarray(getattr(node, "value", np.nan))
        value = value if value.imag.any() else value.real
        return f"({', '.join(f'{x:g}' for x in value.ravel())})" if value.ndim else f"{value:g}"
    if isinstance(node, classes.ComplexValue):
        return str(node.value())
    if isinstance(node, classes.RealValue):
        return f"{float(node):g}"
    if isinstance(node, classes.MultiIndex):
        is_fixed = [isinstance(index, classes.FixedIndex) for index in node]
        indices = (
            str(index) if fixed else ":" for index, fixed in zip(node, is_fixed, strict=True)
        )
        return f"[{', '.join(indices)}]" * any(is_fixed)
    return "0" if isinstance(node, classes.Zero) else str(node)


def _operation(node: Expr, operands: list[_Text]) -> _Text:
    def bound(place: int, least: int) -> str:
        text, binding = operands[place]
        return text if binding >= least else f"({text})"

    listed = ", ".join(text for text, _ in operands)
    if isinstance(node, _UNWRITTEN) or (isinstance(node, classes.Indexed) and not operands[1][0]):
        return operands[0]
    if isinstance(node, classes.Indexed):
        return bound(0, _ATOM) + operands[1][0], _ATOM
    if isinstance(node, classes.Sum):
        first, last = sorted((text for text, _ in operands), key=lambda text: text.startswith("-"))
        return (f"{first} - {last[1:]}" if last.startswith("-") else f"{first} + {last}"), _SUM
    if isinstance(node, classes.Product):
        first, last = bound(0, _PRODUCT), bound(1, _PRODUCT)
        return (f"-{last}" if first == "-1" else f"{first} * {last}"), _PRODUCT
    if type(node) in _OPERATORS:
        symbol, binding = _OPERATORS[type(node)]
        return f"{bound(0, binding + (symbol == '**'))} {symbol} {bound(1, binding + 1)}", binding
    if isinstance(node, classes.Restricted):
        return f'{bound(0, _ATOM)}("{node.side()}")', _ATOM
    if isinstance(node, classes.ListTensor):
        return f"[{listed}]", _ATOM
    if isinstance(node, classes.ExprList):
        return listed, _ATOM
    if isinstance(node, classes.CoefficientDerivative):
        return f"derivative({operands[0][0]}, {operands[1][0]})", _ATOM
    return f"{_FUNCTIONS.get(type(node), node._ufl_handler_name_)}({listed})", _ATOM
