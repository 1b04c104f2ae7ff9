"""Effective samples per second on Framingham, beside JAGS.

    OMP_NUM_THREADS=1 python examples/benchmarks/jags.py FOLDER

It needs R with rjags. Both samplers get the model and priors of Lachos, Dey and
Cancho (2009) and one core, and their times include all tuning and warm-up. ``ESS``
is the smallest bulk effective sample size over the parameters, by one estimator.
``gap`` is the largest difference in a posterior mean, in posterior sds.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from common import FORMULA, data_folder, timed

import smskew
from smskew.bayes.convergence import diagnose

WARMUP, DRAWS = 1000, 12_000
WEIGHTS = {
    "skew-normal": ("u[i] <- 1", ""),
    "skew-t": ("u[i] ~ dgamma(nu / 2, nu / 2)", "nu ~ dexp(0.1) T(3,)"),
    "skew-slash": ("u[i] ~ dbeta(nu, 1)", "nu ~ dgamma(0.01, 0.001)"),
    "skew-contaminated-normal": (
        "wide[i] ~ dbern(nu); u[i] <- 1 + wide[i] * (gamma - 1)",
        "nu ~ dunif(0, 1); gamma ~ dunif(0, 1)",
    ),
}
MODEL = """model {
  for (j in 1:length(y)) {
    y[j] ~ dnorm(inprod(X[j, ], beta) + b[id[j], 1] + b[id[j], 2] * X[j, 4],
                 precision * u[id[j]])
  }
  for (i in 1:N) {
    WEIGHT
    skewing[i] ~ dnorm(0, u[i]) T(0,)
    z[i, 1:2] ~ dmnorm(c(0, 0), Q)
    b[i, 1:2] <- delta * skewing[i] + z[i, ] / sqrt(u[i])
  }
  for (k in 1:4) { beta[k] ~ dnorm(0, 0.001) }
  for (k in 1:2) { delta[k] ~ dnorm(0, 0.001) }
  precision ~ dgamma(0.1, 0.01)
  Q ~ dwish(R, 3)
  TAIL
  rest <- inverse(Q)
  params <- c(beta, rest[1, 1] + delta[1]^2, rest[1, 2] + delta[1] * delta[2],
              rest[2, 2] + delta[2]^2, delta, 1 / precision EXTRA)
}
"""
SCRIPT = f"""
suppressMessages(library(rjags))
paths <- commandArgs(TRUE)
d <- read.csv(paths[1])
id <- as.integer(factor(d$id))
data <- list(y = d$chol, X = cbind(1, d$sex, d$age, d$t), id = id, N = max(id),
             R = diag(0.01, 2))
start <- list(beta = c(1.4, 0, 0.015, 0.3), delta = c(0.4, 0), precision = 25,
              .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
if (any(grepl("dbeta", readLines(paths[2])))) start$nu <- 2
load.module("glm", quiet = TRUE)
seconds <- system.time({{
  model <- jags.model(paths[2], data, start, n.adapt = {WARMUP}, quiet = TRUE)
  draws <- coda.samples(model, "params", {DRAWS}, progress.bar = "none")
}})
write.csv(as.matrix(draws), paths[3], row.names = FALSE)
cat(seconds[["elapsed"]])
"""


def jags(data: Path, family: str, tail: list[str]) -> tuple[float, pd.DataFrame]:
    weight, prior = WEIGHTS[family]
    model = MODEL.replace("WEIGHT", weight).replace("TAIL", prior)
    with tempfile.TemporaryDirectory() as folder:
        script, bugs, draws = (
            Path(folder, name) for name in ("run.R", "model", "draws")
        )
        script.write_text(SCRIPT)
        bugs.write_text(model.replace("EXTRA", "".join(f", {name}" for name in tail)))
        run = subprocess.run(
            ["Rscript", script, data, bugs, draws],
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return float(run.stdout.split()[-1]), pd.read_csv(draws)


def main() -> None:
    path = data_folder(__doc__) / "framingham.csv"
    print(f"{'':26}  JAGS s   ESS  smskew s   ESS  ratio   gap")
    for family in WEIGHTS:
        model = smskew.mixedlm(
            FORMULA, pd.read_csv(path), re_family=family, center=False
        )
        work = partial(
            model.sample, priors=smskew.Priors.lachos(family), rng=0, progress=False
        )
        ours, posterior = timed(work, 1)
        theirs, draws = jags(path, family, list(posterior.tail_params.index))
        their_size = diagnose(draws.to_numpy()[None], model.param_names).ess_bulk.min()
        size = posterior.diagnostics.ess_bulk.min()
        gap = (abs(draws.mean().to_numpy() - posterior.params) / posterior.bse).max()
        ratio = size / ours / (their_size / theirs)
        print(
            f"{family:26}{theirs:8.1f}{their_size:6.0f}{ours:10.1f}{size:6.0f}", end=""
        )
        print(f"{ratio:7.0f}{gap:6.2f}", flush=True)


if __name__ == "__main__":
    main()
