"""From a formula and a table, or from arrays, to the matrices of a model."""

from smskew.formula.arrays import from_arrays
from smskew.formula.design import Design, Encoder, Names, Rows
from smskew.formula.formulas import from_formula
from smskew.formula.groups import match_labels
from smskew.formula.messages import MissingValuesError
from smskew.formula.namespace import caller_namespace

__all__ = [
    "Design",
    "Encoder",
    "MissingValuesError",
    "Names",
    "Rows",
    "caller_namespace",
    "from_arrays",
    "from_formula",
    "match_labels",
]
