"""R-hat and effective sample sizes, from ArviZ's statistics package."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array

#: R-hat should be below this threshold (Vehtari et al., 2021).
_R_HAT = 1.01
#: Effective sample sizes should be above this threshold, from the same source.
_ESS = 400


def diagnose(draws: Array, names: Sequence[str]) -> pd.DataFrame:
    """Tabulate each parameter's R-hat and its bulk and tail effective sample sizes.

    ``draws`` is (chains, draws, parameters). One chain is judged by its two halves.
    """
    from arviz_stats.base import array_stats  # Slow to import.

    draws = np.moveaxis(draws, -1, 0)
    draws = (draws - draws[:, :1, :1]) / (
        np.ptp(draws, axis=(1, 2), keepdims=True) + 1e-300
    )
    half = draws.shape[-1] // 2
    split = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        columns = {
            "r_hat": array_stats.rhat(split) if split.shape[-1] >= 4 else np.nan,
            "ess_bulk": array_stats.ess(draws, method="bulk"),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        }
    return pd.DataFrame(columns, index=list(names))


def poor_mixing(diagnostics: pd.DataFrame) -> str:
    """Return a warning that names poorly mixed parameters, or else an empty string."""
    least = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    bad = ~((diagnostics["r_hat"] < _R_HAT) & (least > _ESS))
    if not bad.any():
        return ""
    names = list(diagnostics.index[bad])
    shown = ", ".join(names[:8])
    shown += f" and {len(names) - 8} more" if len(names) > 8 else ""
    factor = np.ceil(np.clip(np.nan_to_num(1.5 * _ESS / least.min(), nan=10), 2, 1000))
    return (
        f"The chains have not mixed well enough for {shown} (largest R-hat "
        f"{diagnostics['r_hat'].max():.3f}, smallest effective sample size "
        f"{least.min():.0f}; they should be under {_R_HAT} and over {_ESS}). Take "
        f"{factor:.0f} times as many draws. If that does not help, the data say little "
        "about these parameters: simplify the model or give them tighter priors."
    )
