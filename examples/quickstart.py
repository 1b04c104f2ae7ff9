"""Fit and forecast the reaction times of the sleep study (Belenky et al., 2003)."""

import pandas as pd

import smskew

data = smskew.datasets.load_sleepstudy()
model = smskew.SkewMixedLM.from_formula(
    "Reaction ~ Days + (1 | Subject) + (0 + Days | Subject)",
    data,
    re_family="skew-t",
    correlation=smskew.AR(1),
    time="Days",
)
result = model.fit()
print(result.summary())

# The next two days for two of the subjects, and for someone new.
new = pd.DataFrame({"Subject": [308, 308, 309, 309, 999, 999], "Days": [10, 11] * 3})
print("\nForecasts with 95% intervals")
print(new.join(result.forecast(new)).round(1).to_string(index=False))
