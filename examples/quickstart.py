"""Do three diets change the protein in cows' milk? (Diggle, Liang and Zeger, 1994)"""

import pandas as pd

import smskew

data = smskew.datasets.load_milk()
model = smskew.SkewMixedLM.from_formula(
    "protein ~ Diet + log(Time) + (1 | Cow)",
    data,
    re_family="skew-t",
    correlation=smskew.AR(1),
    time="Time",
)
result = model.fit()
print(result.summary())

means = result.marginal_means("Diet")
print("\nType 3 tests", result.anova().to_string(), "", means, sep="\n")
print(
    "\nDifferences, by Tukey's method", means.contrasts().round(4).to_string(), sep="\n"
)

# The next two weeks for one of the cows, and for a new one.
cows = ["B01", "B01", "new", "new"]
new = pd.DataFrame({"Cow": cows, "Diet": "barley", "Time": [20, 21] * 2})
print("\nForecasts with 95% intervals")
print(new.join(result.forecast(new)).round(2).to_string(index=False))
