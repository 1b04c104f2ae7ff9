"""Does D-penicillamine slow the rise of bilirubin in primary biliary cirrhosis?

The data are a trial's, to the four-year visit. docs/analysis.md checks this model.
"""

import numpy as np
import pandas as pd

import smskew

data = smskew.datasets.load_pbcseq().query("years < 4.5")
formula = "log(bili) ~ arm * years + (years | id)"
normal = smskew.mixedlm(formula, data, re_family="normal").fit()
print(normal.score_test_tails())

result = smskew.mixedlm(formula, data, re_family="skew-t").fit()
print(result.summary())

new = pd.DataFrame({"id": [7, 11], "arm": "placebo", "years": 5})
forecasts = np.exp(result.forecast(new)[["mean", "lower", "upper"]])
forecasts = forecasts.rename(columns={"mean": "bili"})
print("\nTwo patients' bilirubin at five years, in mg/dL, with 95% intervals")
print(new.join(forecasts).round(1).to_string(index=False))


def ratios(fit: smskew.SkewMixedLMResults) -> pd.Series:
    means = fit.marginal_means("arm", by="years", at={"years": [0, 2, 4]})
    table = np.exp(means.contrasts("reference")[["estimate", "lower", "upper"]])
    cells = table.apply(lambda row: "{:.2f} ({:.2f}, {:.2f})".format(*row), axis=1)
    return cells.droplevel("contrast")


print("\nGeometric mean bilirubin, drug over placebo (95% interval)")
print(pd.DataFrame({"Normal": ratios(normal), "Skew-t": ratios(result)}))
