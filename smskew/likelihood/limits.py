"""Combinations of features that no estimator takes."""

import numpy as np

from smskew.correlation import DENSE_LIMIT
from smskew.data.design import Names, Rows
from smskew.families import Family
from smskew.parameters import Specification

#: The most censored rows of a subject, with correlated errors and without.
MOST_CENSORED = 40, 200


def has_closed_form(spec: Specification, effects: Family) -> bool:
    """Return whether an uncensored subject's marginal density has a closed form.

    It has if the errors are symmetric and share the random effects' latent mixing
    weight, and the effects are neither Sahu's skew-normal nor a Dirichlet process.
    """
    return spec.has_partner_errors and not (effects.coordinatewise or spec.process)


def check_censoring(
    rows: Rows, names: Names, spec: Specification, families: tuple[Family, Family]
) -> None:
    """Raise a ValueError if the model or the data cannot be fitted with censoring.

    The families must be among the eight whose effects and errors share one latent
    mixing weight, and no subject may have too many censored rows.
    """
    if not names.censored:
        return
    effects, errors = families
    if not has_closed_form(spec, effects):
        tail = spec.heavy_tail.with_errors()
        name = Family(tail, bool(spec.q and (effects.skewed or spec.process))).name
        raise ValueError(
            "Censoring needs one of the eight families whose effects and errors share "
            f'a tail, not "{effects.name}" effects with "{errors.name}" errors. The '
            f'nearest is re_family="{name}", with error_family left out.'
        )
    counts = np.bincount(rows.codes, rows.censored)
    most = MOST_CENSORED[not spec.covariance.is_correlated]
    if (beyond := (counts > most) | ((counts > 0) & (rows.sizes > DENSE_LIMIT))).any():
        j = beyond.argmax()
        raise ValueError(
            f"{names.group}={rows.labels[j]} has {counts[j]:,.0f} censored rows among "
            f"{rows.sizes[j]:,}. The limits are {MOST_CENSORED[0]} with correlated "
            f"errors and {MOST_CENSORED[1]} without, among {DENSE_LIMIT:,}. Thin its "
            "censored rows, which say little, or leave out the correlation."
        )
