# Writes tables.json: tests and means for a simulated, unbalanced trial.
# Run from the top of the repository:  Rscript tests/reference/tables.R
suppressMessages({
  library(lmerTest)
  library(emmeans)
  library(clubSandwich)
  library(splines)
})
set.seed(1)
d <- expand.grid(t = 0:4, id = 1:24)
d$arm <- factor(c("placebo", "low", "high", "placebo", "low")[d$id %% 5 + 1], c("placebo", "low", "high"))
d$site <- factor(c("a", "b")[(d$id %% 3 == 0) + 1])
d$phase <- factor(c("early", "early", "mid", "late", "late")[d$t + 1], c("early", "mid", "late"))
d$age <- round(runif(24, 20, 70))[d$id]
d$male <- (1:24 %% 4 == 0)[d$id] * 1
noise <- as.vector(replicate(24, arima.sim(list(ar = 0.4), 5)))
d$y <- round(rnorm(24)[d$id] * 2 + d$t * (0.5 + 0.3 * (d$arm == "high")) + (d$arm == "low") + noise, 3)
d <- d[runif(120) > 0.2 | d$t == 2, ]

exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
rows <- function(x) cbind(name = rownames(x), as.data.frame(x))
tests <- function(fit, ddf) lapply(c("2" = 2, "3" = 3), function(k) rows(anova(fit, type = k, ddf = ddf)))
fits <- list(
  factors = lmer(y ~ arm * site * phase + (1 | id), d, control = exact),
  covariates = lmer(y ~ arm * site * t + log(age) + male + (1 | id), d, control = exact),
  spline = lmer(y ~ arm * bs(t, df = 3) + site + (1 | id), d, control = exact),
  nested = lmer(y ~ site + site:arm + t + (1 | id), d, control = exact)
)
hole <- subset(d, !(arm == "high" & site == "b"))
empty <- lmer(y ~ arm * site + t + (1 | id), hole, control = exact)

means <- function(fit, specs, ...) {
  grid <- emmeans(fit, specs, lmer.df = "satterthwaite", ...)
  compare <- function(method, adjust) as.data.frame(summary(contrast(grid, method), infer = TRUE, adjust = adjust))
  list(
    means = as.data.frame(grid), tukey = compare("pairwise", "tukey"), holm = compare("pairwise", "holm"),
    sidak = compare("pairwise", "sidak"), dunnett = compare("trt.vs.ctrl", "mvt")
  )
}

serial <- nlme::lme(y ~ arm + t, d, ~ 1 | id, correlation = nlme::corAR1(form = ~ t | id),
                    control = nlme::lmeControl(msTol = 1e-12, tolerance = 1e-10))
jsonlite::write_json(list(
  data = d,
  anova = lapply(fits, function(fit) list(satterthwaite = tests(fit, "Satterthwaite"), "kenward-roger" = tests(fit, "Kenward-Roger"))),
  empty = list(llf = as.numeric(logLik(empty)), anova = rows(anova(empty, type = 2)), means = as.data.frame(emmeans(empty, ~arm, lmer.df = "satterthwaite"))),
  means = list(
    factors = means(fits$factors, ~ arm | phase),
    covariates = means(fits$covariates, ~arm),
    spline = means(fits$spline, ~ arm | t, at = list(t = c(1, 3.5)))
  ),
  serial = list(
    cr2 = as.data.frame(coef_test(serial, vcov = "CR2")),
    joint = as.data.frame(Wald_test(serial, constrain_zero(2:3), vcov = "CR2", test = "HTZ"))
  )
), file.path("tests", "reference", "tables.json"), digits = I(8), dataframe = "columns", auto_unbox = TRUE, na = "null")
