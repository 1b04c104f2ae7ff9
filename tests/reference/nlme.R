# Writes nlme.json, the fits that tests/test_nlme_agreement.py compares with.
# Run from the top of the repository:  Rscript tests/reference/nlme.R

library(nlme)

# tests/test_nlme_agreement.py derives the same two variants.
load_data <- function(name, variant) {
  data <- read.csv(file.path("smskew", "datasets", paste0(name, ".csv")))
  row <- seq_len(nrow(data))
  if (name == "orthodont") data$visit <- (data$age - 8) / 2
  if (variant == "irregular") data$Days <- data$Days + (row * row) %% 11 / 15
  if (variant == "complete") data else data[row %% 7 != 3, ]
}

fit_case <- function(name, variant, fixed, random, correlation, method) {
  control <- lmeControl(
    maxIter = 500, msMaxIter = 500, msMaxEval = 2000, niterEM = 50, rel.tol = 1e-10
  )
  fit <- do.call(lme, list(
    fixed = fixed, data = load_data(name, variant), random = random,
    correlation = correlation, method = method, control = control
  ))
  # nlme only approaches a boundary, so such a fit would make a poor reference.
  stopifnot(is.matrix(fit$apVar), max(diag(fit$apVar)) < 10)
  serial <- fit$modelStruct$corStruct
  dispersion <- as.matrix(fit$modelStruct$reStruct[[1]]) * fit$sigma^2
  effects <- as.matrix(ranef(fit))
  labels <- sort(rownames(effects))[c(1, 2, nrow(effects))]
  list(
    data = name, variant = variant, nobs = fit$dims$N,
    llf = as.numeric(logLik(fit)),
    fe_params = I(unname(fixef(fit))),
    bse_fe = I(unname(sqrt(diag(vcov(fit))))),
    scale = fit$sigma^2,
    dispersion_re = matrix(dispersion, nrow(dispersion)),
    corr_params = I(as.numeric(if (!is.null(serial)) coef(serial, FALSE))),
    random_effects = sapply(labels, function(i) I(unname(effects[i, ])), simplify = FALSE)
  )
}

sleep <- function(variant, random, correlation = NULL) {
  list("sleepstudy", variant, Reaction ~ Days, list(Subject = random), correlation)
}
milk <- function(variant, correlation) {
  list("milk", variant, protein ~ Diet + Time, list(Cow = ~1), correlation)
}
teeth <- function(variant, random, correlation = NULL) {
  list("orthodont", variant, distance ~ Sex + age, list(Subject = random), correlation)
}
days <- ~ Days | Subject
weeks <- ~ Time | Cow

cases <- list(
  "independent" = teeth("complete", ~age),
  "diagonal" = sleep("gaps", pdDiag(~Days)),
  "blocks" = sleep("complete", pdBlocked(list(~Days, ~ 0 + I((Days - 4.5)^2)))),
  "ar1" = sleep("complete", pdDiag(~Days), corAR1(form = days)),
  "ar1-gaps" = sleep("gaps", pdDiag(~Days), corAR1(form = days)),
  "ar1-step" = teeth("gaps", ~1, corAR1(form = ~ visit | Subject)),
  "ar1-negative" = teeth("complete", ~age, corAR1()),
  "ar2" = sleep("complete", pdDiag(~Days), corARMA(form = days, p = 2)),
  "ar2-gaps" = sleep("gaps", pdDiag(~Days), corARMA(form = days, p = 2)),
  "arma11" = sleep("complete", pdDiag(~Days), corARMA(form = days, p = 1, q = 1)),
  "arma11-gaps" = sleep("gaps", pdDiag(~Days), corARMA(form = days, p = 1, q = 1)),
  "ma2" = milk("complete", corARMA(form = weeks, q = 2)),
  "ma2-gaps" = milk("gaps", corARMA(form = weeks, q = 2)),
  "car1" = sleep("irregular", pdDiag(~Days), corCAR1(form = days)),
  "compound-symmetry" = sleep("gaps", ~ 0 + Days, corCompSymm())
)

fits <- lapply(cases, function(case) {
  sapply(c("ML", "REML"), function(m) do.call(fit_case, c(case, m)), simplify = FALSE)
})
jsonlite::write_json(
  list(nlme_version = as.character(packageVersion("nlme")), fits = fits),
  file.path("tests", "reference", "nlme.json"),
  auto_unbox = TRUE, digits = I(10), pretty = TRUE
)
