"""The operations of the model language, with their meaning in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Each has a namesake in kernels/numerics.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "fabs", "floor", "ceil"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "power", "minimum", "maximum"),
        )
    },
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma", "expit", "logit")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "lgamma": special.gammaln,
    "normcdf": special.ndtr,
    "where": np.where,
}
ARGUMENT_COUNTS = {"power": 2, "minimum": 2, "maximum": 2, "where": 3}
SYNONYMS = {
    "abs": "fabs",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
