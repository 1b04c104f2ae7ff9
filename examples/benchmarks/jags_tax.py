"""Effective samples per second on the tax data, beside JAGS.

    OMP_NUM_THREADS=1 python examples/benchmarks/jags_tax.py FOLDER

The models are those of Rikhtehgaran and Kazemi (2013, section 8):

    M2  Sahu skew-normal intercepts, Sahu skew-normal errors
    M3  Dirichlet process intercepts with a normal base, normal errors
    M4  Dirichlet process intercepts with a Sahu base, Sahu errors

It needs R with rjags. The priors are the paper's: N(0, 100) for coefficients and
skewness, and InvGamma(0.01, 0.01) for the variance of each normal part. The
concentration is Gamma(2, 1), where the paper has Gamma(0.01, 0.01). In JAGS the
process has 30 sticks and a base of location zero beside a free intercept.

So that JAGS mixes as well as it can, its glm module is loaded and the covariates
and half-normals are centred. The intercept's prior is on that centred scale.

Both samplers get one core, and their times include tuning and warm-up. ``ESS`` is the
smallest bulk effective sample size, the number of clusters included. ``gap`` is the
largest difference in a posterior mean, in posterior sds.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from common import data_folder, timed

import smskew
from smskew.bayes.convergence import diagnose

WARMUP, DRAWS = 1000, 10_000
SAHU = "sahu-skew-normal"
FAMILIES = {
    "M2": (SAHU, SAHU),
    "M3": (smskew.DirichletProcess("normal"), "normal"),
    "M4": (smskew.DirichletProcess(SAHU), SAHU),
}
COVARIATES = [
    "lntpinc",
    "margtax",
    "married",
    "head",
    "age65",
    "employ",
    "prep",
    "depend",
]
FORMULA = f"lntax ~ {' + '.join(COVARIATES)} + (1 | id)"

# A model is SHARED, one kind of errors and one kind of effects.
SHARED = """
  half_mean <- sqrt(2 / 3.141592653589793)
  for (j in 1:length(y)) { fixed[j] <- level + inprod(X[j, ], beta) }
  level ~ dnorm(0, 0.01)
  for (k in 1:length(means)) { beta[k] ~ dnorm(0, 0.01) }
  precision ~ dgamma(0.01, 0.01)
  precision_re ~ dgamma(0.01, 0.01)
  Intercept <- level - inprod(means, beta) + mean_re
"""
NORMAL_ERRORS = """
  for (j in 1:length(y)) { y[j] ~ dnorm(fixed[j] + b[id[j]], precision) }
  scale <- 1 / precision
"""
SAHU_ERRORS = """
  for (j in 1:length(y)) {
    half[j] ~ dnorm(0, 1) T(0,)
    y[j] ~ dnorm(fixed[j] + b[id[j]] + delta.error * (half[j] - half_mean), precision)
  }
  delta.error ~ dnorm(0, 0.01)
  scale <- 1 / precision + delta.error^2
"""
SAHU_EFFECTS = """
  for (i in 1:N) {
    half_re[i] ~ dnorm(0, 1) T(0,)
    rest[i] ~ dnorm(0, precision_re)
    b[i] <- delta_re * (half_re[i] - half_mean) + rest[i]
  }
  delta_re ~ dnorm(0, 0.01)
  mean_re <- 0
"""
# A stick that rounds to 1 has infinite density when the concentration is below 1.
PROCESS = """
  for (i in 1:N) {
    label[i] ~ dcat(mass)
    b[i] <- atom[label[i]]
  }
  left[1] <- 1
  for (k in 1:29) {
    stick[k] ~ dbeta(1, concentration) T(, 0.999999999999)
    mass[k] <- stick[k] * left[k]
    left[k + 1] <- (1 - stick[k]) * left[k]
  }
  mass[30] <- left[30]
  concentration ~ dgamma(2, 1)
  mean_re <- inprod(mass, atom)
"""
NORMAL_BASE = """
  for (k in 1:30) { atom[k] ~ dnorm(0, precision_re) }
"""
SAHU_BASE = """
  for (k in 1:30) {
    half_re[k] ~ dnorm(0, 1) T(0,)
    rest[k] ~ dnorm(0, precision_re)
    atom[k] <- delta_re * half_re[k] + rest[k]
  }
  delta_re ~ dnorm(0, 0.01)
"""
MODELS = {
    "M2": SAHU_ERRORS + SAHU_EFFECTS,
    "M3": NORMAL_ERRORS + PROCESS + NORMAL_BASE,
    "M4": SAHU_ERRORS + PROCESS + SAHU_BASE,
}
SCRIPT = """
suppressMessages(library(rjags))
args <- commandArgs(TRUE)
d <- read.csv(args[1])
iterations <- as.integer(args[4]); warmup <- as.integer(args[5])
has <- function(node) any(grepl(node, readLines(args[2]), fixed = TRUE))

id <- as.integer(factor(d$id))
X <- scale(as.matrix(d[-(1:2)]), scale = FALSE)
data <- list(y = d$lntax, X = X, means = attr(X, "scaled:center"), id = id, N = max(id))

# Start from least squares, with the subjects in five clusters by mean residual.
ols <- lm(d$lntax ~ X)
start <- list(level = coef(ols)[[1]], beta = unname(coef(ols)[-1]), precision = 5,
              precision_re = 5, .RNG.name = "base::Mersenne-Twister",
              .RNG.seed = as.integer(args[6]))
watch <- c("Intercept", "beta", "scale")
if (has("delta.error")) {
  # The paper's sign. From a positive start, M4 stays in another mode.
  start$delta.error <- -0.7
  watch <- c(watch, "delta.error")
}
if (has("label")) {
  own <- as.vector(tapply(resid(ols), id, mean))
  start$label <- ceiling(5 * rank(-own, ties.method = "first") / length(own))
  start$concentration <- 2
  watch <- c(watch, "concentration", "label")
}

load.module("glm", quiet = TRUE)
seconds <- system.time({
  model <- jags.model(args[2], data, start, n.adapt = 0, quiet = TRUE)
  # Unlike n.adapt, update() also runs when no sampler needs tuning.
  if (warmup > 0) update(model, warmup, progress.bar = "none")
  adapt(model, 0, end.adaptation = TRUE)
  trace <- jags.samples(model, watch, iterations, progress.bar = "none")
})

by_draw <- function(node) t(matrix(trace[[node]], ncol = iterations))
draws <- data.frame(by_draw("Intercept"), by_draw("beta"))
names(draws) <- c("Intercept", colnames(X))
for (node in setdiff(watch[-(1:2)], "label")) draws[[node]] <- by_draw(node)[, 1]
if (has("label")) {
  draws$clusters <- apply(by_draw("label"), 1, function(x) length(unique(x)))
}
write.csv(draws, args[3], row.names = FALSE)
cat(seconds[["elapsed"]])
"""


def run_jags(
    model: str, data: pd.DataFrame, iterations: int, warmup: int, seed: int
) -> tuple[pd.DataFrame, float]:
    """One chain's draws after warm-up, and its seconds with compiling and warm-up.

    ``Intercept`` is the population mean at covariates of zero, so it includes the
    means of the effects and errors. ``scale`` is the paper's σ²_ε + δ_ε².
    """
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}.")
    with tempfile.TemporaryDirectory() as folder:
        script, rows, bugs, draws = (
            Path(folder, name) for name in ("run.R", "rows", "model", "draws")
        )
        script.write_text(SCRIPT)
        data[["id", "lntax", *COVARIATES]].to_csv(rows, index=False)
        bugs.write_text(f"model {{{SHARED}{MODELS[model]}}}\n")
        numbers = map(str, (iterations, warmup, seed))
        run = subprocess.run(
            ["Rscript", script, rows, bugs, draws, *numbers],
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return pd.read_csv(draws), float(run.stdout.split()[-1])


def smallest_size(draws: pd.DataFrame, chains: int) -> float:
    values = draws.to_numpy(float).reshape(chains, -1, draws.shape[1])
    return diagnose(values, list(draws)).ess_bulk.min()


def main() -> None:
    folder = data_folder(__doc__)
    data = pd.read_csv(folder / "tax.csv")
    print("    JAGS s   ESS  smskew s   ESS  ratio   gap")
    for name, (effects, errors) in FAMILIES.items():
        model = smskew.mixedlm(FORMULA, data, re_family=effects, error_family=errors)
        priors = smskew.Priors.rikhtehgaran(effects, errors)
        ours, posterior = timed(
            partial(model.sample, priors=priors, rng=0, progress=False), 1
        )
        draws = posterior.draws
        if isinstance(posterior, smskew.DirichletPosterior):
            draws = draws.assign(clusters=posterior.n_clusters)
        theirs, seconds = run_jags(name, data, DRAWS, WARMUP, seed=1)
        size, their_size = smallest_size(draws, 4), smallest_size(theirs, 1)
        gap = (abs(theirs.mean() - draws.mean()) / draws.std()).max()
        ratio = size / ours / (their_size / seconds)
        print(f"{name}{seconds:8.1f}{their_size:6.0f}{ours:10.1f}{size:6.0f}", end="")
        print(f"{ratio:7.0f}{gap:6.2f}", flush=True)


if __name__ == "__main__":
    main()
