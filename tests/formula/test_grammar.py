"""Random formulas on random kinds of table give the plain design, or our own error."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from smskew.data.formula.formulas import from_formula

#: How a user might write a factor, and plain patsy for the same on clean floats.
NUMERIC = {
    "t": "t",
    "x": "x",
    "I(t^2)": "I(t ** 2)",
    "I(n**4)": "I(n ** 4)",
    "I(n * n * n / 1e18)": "I(n * n * n / 1e18)",
    "log(x)": "np.log(x)",
    "sqrt(t)": "np.sqrt(t)",
    "scale(x)": "standardize(x, ddof=1)",
    "poly(x, 2, raw=TRUE)": "np.c_[x, x ** 2]",
    "w.fillna(0)": "np.nan_to_num(w)",
    "t^2": None,
    "x/2": None,
}
CATEGORICAL = {
    "arm": "arm",
    "site": "site",
    "factor(k)": "C(k)",
    "as.factor(k)": "C(k)",
    "C(site, Sum)": "site",
    "C(x > 2)": "C(x > 2)",
}
RESPONSES = {"y": "y", "log(y)": "np.log(y)", "y^2": "y ** 2", "y/n": "y / n"}
#: Two spellings of one factor, which plain patsy would merge.
ALIKE = [("as.factor(k)", " factor(k)"), ("C(site, Sum)", " site")]


def clean_table(rng):
    size = 96
    data = pd.DataFrame({"id": np.arange(size) // 4, "t": np.arange(size) % 4})
    data = data.assign(
        y=rng.uniform(1, 9, size),
        x=rng.uniform(1, 3, size),
        n=rng.integers(10**6, 10**7, size),
        k=rng.integers(3, size=size),
        arm=rng.choice(["b", "a"], size, p=[[0.5, 0.5], [1, 0]][rng.random() < 0.1]),
        site=rng.choice(
            ["p", "q", "r"],
            size,
            p=[[0.3, 0.3, 0.4], [0.48, 0.48, 0.04]][rng.integers(2)],
        ),
        w=np.where(rng.random(size) < 0.2, np.nan, rng.normal(size=size)),
    )
    data.loc[rng.random(size) < rng.choice([0, 0.1]), "y"] = np.nan
    return data


def stored(data, rng):
    kind = rng.integers(6)
    if kind == 0:
        return data.convert_dtypes()
    if kind == 1:
        return data.astype(
            {"t": "int8", "n": "int32", "arm": "category", "site": object}
        )
    if kind == 2:
        return pytest.importorskip("pyarrow").Table.from_pandas(
            data.astype({"site": "category"})
        )
    if kind == 3:
        return pytest.importorskip("polars").from_pandas(data)
    return data.to_dict("list") if kind == 4 else data.set_axis(data.id.to_numpy())


def side(rng, most):
    """Some terms, as written and in plain patsy; None if they must be refused."""
    written, plain = [], []
    for _ in range(rng.integers(1, most + 1)):
        pools = [
            (NUMERIC, CATEGORICAL)[j]
            for j in rng.integers(2, size=rng.integers(1, most))
        ]
        picks = [list(pool.items())[rng.integers(len(pool))] for pool in pools]
        written.append(" * ".join(code for code, _ in picks))
        plain.append([code for _, code in picks])
    refused = any(None in term for term in plain)
    return " + ".join(written), None if refused else " + ".join(map(" * ".join, plain))


def basis(matrix):
    left, values, _ = np.linalg.svd(
        matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), False
    )
    return left[:, values > 1e-9]


@pytest.mark.parametrize("seed", range(120))
def test_a_design_or_an_error_of_ours(seed, engine):
    rng = np.random.default_rng(seed)
    data = clean_table(rng)
    (fixed, x), (random, z) = (
        side(rng, 3),
        side(rng, 2) if seed % 3 == 0 else ("1", "1"),
    )
    left, response = list(RESPONSES.items())[rng.integers(4)]
    formula = f"{left} ~ {fixed} + (1 + {random} | id)"
    complete = data.dropna(subset="y").astype({"t": float, "n": float})

    def build():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No row has")
            return from_formula(formula, stored(data, rng), engine=engine).rows

    if None in (x, z):
        with pytest.raises(ValueError, match="write I\\("):
            build()
        return
    wanted = [np.asarray(patsy.dmatrix(text, complete)) for text in (x, z)]
    try:
        rows = build()
    except ValueError as error:
        refusal = error
    else:
        assert_allclose(rows.endog, eval(response, {"np": np}, complete))
        for ours, plain in zip(
            (rows.exog, rows.exog_re), map(basis, wanted), strict=True
        ):
            assert ours.shape == plain.shape, formula
            assert_allclose(basis(ours) @ basis(ours).T, plain @ plain.T, atol=1e-6)
        return
    # The same factor twice, or one level, is all that this grammar can get wrong.
    assert "collinear" in str(refusal) or "only one level" in str(refusal), formula
    deficient = any(basis(each).shape < each.shape for each in wanted)
    twice = any(
        all(code in f" {text}" for code in pair)
        for text in (fixed, random)
        for pair in ALIKE
    )
    assert deficient or twice or ("arm" in formula and data.arm.nunique() == 1), formula
