# Writes r_values.json, the reference values that the tests compare with.
#
# From the top of the repository:  Rscript tests/reference/make_r_values.R
# It needs the Debian packages r-cran-{brglm2,jsonlite,lavaan,lme4,mass,metafor,nlme,sn,survival}.
# Every "params" is in this package's order and parameterisation, and every fit runs at
# tolerances far tighter than R's defaults.

packages <- c("nlme", "lme4", "brglm2", "sn", "metafor", "MASS", "survival", "lavaan")
for (package in packages) suppressMessages(library(package, character.only = TRUE))

data_set <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
upper <- function(m) as.matrix(m)[upper.tri(as.matrix(m), diag = TRUE)]
record <- function(params, fit, ...) {
  list(params = unname(params), llf = as.numeric(logLik(fit)), ...)
}
errors <- function(fit) unname(sqrt(diag(as.matrix(vcov(fit)))))

puromycin <- data_set("puromycin")
trees <- data_set("trees")
stack <- data_set("stackloss")
oats <- data_set("oats")
fluid <- data_set("insulating_fluid")
air <- data_set("airquality")
bcg <- transform(data_set("bcg_log_odds"), effect = y - x, v = vy + vx)
# The tests repeat these unbalanced subsets. The first subject keeps a single row.
sleep <- transform(data_set("sleepstudy"), w = 1 + Days %% 3)
ragged <- sleep[seq_len(180) %% 7 != 0 & !seq_len(180) %in% 2:10, ]
jaw <- data_set("orthodont")
jaw <- transform(jaw[seq_len(108) %% 11 != 0, ], visit = (age - 6) / 2)
out <- list()

# Nonlinear means and scale models

tight <- nls.control(tol = 1e-8, maxiter = 500)
fit <- nls(rate ~ Vm * conc / (K + conc), puromycin, c(Vm = 200, K = 0.1), control = tight)
out$nls <- record(c(coef(fit), mean(resid(fit)^2)), fit, se = errors(fit))

tight <- gnlsControl(tolerance = 1e-10, nlsTol = 1e-4, msTol = 1e-12, maxIter = 500, nlsMaxIter = 50)
fit <- gnls(rate ~ Vm * conc / (K + conc), puromycin, list(Vm ~ state, K ~ 1),
            start = c(200, -40, 0.06), weights = varPower(form = ~conc), control = tight)
out$gnls <- record(c(coef(fit), mean(resid(fit, "pearson")^2) * fit$sigma^2,
                     2 * coef(fit$modelStruct$varStruct)), fit)

tight <- glsControl(tolerance = 1e-12, msTol = 1e-14, maxIter = 500, msMaxIter = 500)
natural <- function(structure) coef(structure, unconstrained = FALSE)
fit <- gls(volume ~ girth + height, trees, weights = varExp(form = ~girth), method = "ML", control = tight)
out[["gls varExp ML"]] <- record(c(coef(fit), log(fit$sigma^2), 2 * natural(fit$modelStruct$varStruct)), fit)
structures <- list(
  AR1 = corAR1(form = ~ visit | Subject), CAR1 = corCAR1(form = ~ age | Subject),
  Exchangeable = corCompSymm(form = ~ 1 | Subject), Unstructured = corSymm(form = ~ visit | Subject)
)
for (kind in names(structures)) {
  fit <- gls(distance ~ Sex + age, jaw, correlation = structures[[kind]], method = "ML", control = tight)
  rho <- natural(fit$modelStruct$corStruct)
  if (kind == "Unstructured") rho <- rho[c(1, 2, 4, 3, 5, 6)]
  out[[paste("gls", kind, "ML")]] <- record(c(coef(fit), fit$sigma^2, rho), fit)
}
fit <- gls(wind ~ temp, air, correlation = corAR1(), method = "ML", control = tight)
out[["gls series"]] <- record(c(coef(fit), fit$sigma^2, natural(fit$modelStruct$corStruct)), fit)

for (type in c("ML", "correction", "AS_mean", "AS_median")) {
  fit <- glm(volume ~ log(girth) + log(height), gaussian("log"), trees, method = "brglmFit",
             type = type, epsilon = 1e-12, maxit = 1000)
  out[[paste("brglm2", type)]] <- list(params = unname(c(coef(fit), fit$dispersion)), se = errors(fit))
}

# Heavy tails

tight <- list(rel.tol = 1e-14, x.tol = 1e-12, iter.max = 2000, eval.max = 4000)
for (fixed in list(list(alpha = 0, nu = 4), list(alpha = 0))) {
  fit <- selm(log(ozone) ~ temp + wind, "ST", na.omit(air), fixed.param = fixed, control = tight)
  dp <- fit@param$dp
  dp["omega"] <- dp["omega"]^2
  out[[if (is.null(fixed$nu)) "selm estimated" else "selm 4"]] <- list(params = unname(dp), llf = fit@logL)
}
fit <- cov.trob(stack[c("air_flow", "water_temp", "loss")], nu = 5, maxit = 5000, tol = 1e-13)
out$cov.trob <- list(params = unname(c(fit$center, upper(fit$cov))))
log_t <- list(name = "log-t", dist = "t", trans = log, dtrans = function(y) 1 / y, itrans = exp)
fit <- survreg(Surv(time) ~ log(voltage), fluid, dist = log_t, parms = 4, rel.tolerance = 1e-13)
out$survreg <- record(c(coef(fit), fit$scale^2), fit, se = errors(fit)[1:2],
                      q90 = unname(predict(fit, data.frame(voltage = c(28, 36)), "quantile", p = 0.9)))

# Mixed models and meta-analysis

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), calc.derivs = FALSE,
                     check.conv.singular = "ignore")
lme_tight <- lmeControl(tolerance = 1e-12, msTol = 1e-14, niterEM = 2000, msMaxIter = 500)
mixed <- function(fit, order = seq_along(VarCorr(fit))) {
  record(c(fixef(fit), unlist(lapply(VarCorr(fit)[order], upper)), sigma(fit)^2), fit, se = errors(fit))
}
for (reml in c(FALSE, TRUE)) {
  name <- function(stem) paste(stem, if (reml) "REML" else "ML")
  slope <- Reaction ~ Days + (Days | Subject)
  out[[name("lmer slope")]] <- mixed(lmer(slope, sleep, reml, tight))
  out[[name("lmer ragged")]] <- mixed(lmer(slope, ragged, reml, tight))
  out[[name("lmer weights")]] <- mixed(lmer(slope, ragged, reml, tight, weights = w))
  out[[name("lmer uncorrelated")]] <- mixed(lmer(Reaction ~ Days + (Days || Subject), ragged, reml, tight))
  out[[name("lmer nested")]] <- mixed(lmer(harvest ~ nitrogen + (1 | block / variety), oats[-c(1:5, 30), ], reml, tight), 2:1)
  out[[name("lmer correlation 1")]] <- mixed(lmer(harvest ~ nitrogen + (nitrogen | block), oats, reml, tight))
  out[[name("lmer variance 0")]] <- mixed(lmer(Reaction ~ Days + (1 | w), sleep, reml, tight))

  fit <- lme(distance ~ age, jaw, ~ age | Subject, method = if (reml) "REML" else "ML", control = lme_tight)
  out[[name("lme")]] <- record(c(fixef(fit), upper(getVarCov(fit)), fit$sigma^2), fit)

  fit <- rma(effect, v, mods = ~x, data = bcg, method = if (reml) "REML" else "ML", control = list(threshold = 1e-12))
  out[[name("rma")]] <- record(c(coef(fit), fit$tau2), fit, se = c(fit$se, fit$se.tau2))
}
fit <- lme(Reaction ~ Days, ragged, ~ 1 | Subject, corAR1(form = ~ Days | Subject), varExp(form = ~Days),
           method = "ML", control = lme_tight)
parts <- fit$modelStruct
out[["lme AR1 varExp ML"]] <- record(
  c(fixef(fit), getVarCov(fit), log(fit$sigma^2), 2 * natural(parts$varStruct), natural(parts$corStruct)), fit)
fit <- lmer(Reaction ~ Days + (Days | Subject), ragged, FALSE, tight)
out$ranef <- list(effects = unname(as.matrix(ranef(fit)$Subject)), fitted = unname(fitted(fit)),
                  variances = attr(ranef(fit, condVar = TRUE)$Subject, "postVar")[1, 1, ])
fit <- lmer(harvest ~ nitrogen + (1 | block / variety), oats[-c(1:5, 30), ], FALSE, tight)
out[["ranef nested"]] <- list(block = ranef(fit)$block[, 1], fitted = unname(fitted(fit)))
fit <- lmer(Reaction ~ Days + (Days | Subject), sleep, FALSE)
limits <- confint(profile(fit, devtol = 1e-6, delta = 0.1))
out$profile <- list(mean = unname(limits[5:6, ]), variances = unname(limits[c(1, 3, 4), ]^2))

# Several responses, and a factor analysis

fit <- sem("ozone + solar ~ wind\n ozone ~~ solar", air[!is.na(air$ozone) | !is.na(air$solar), ] / 10, missing = "ml")
value <- coef(fit)
out[["lavaan missing"]] <- list(params = unname(
  value[c("ozone~1", "ozone~wind", "solar~1", "solar~wind", "ozone~~ozone", "ozone~~solar", "solar~~solar")]
  * c(10, 1, 10, 1, 100, 100, 100)))
fit <- cfa("verbal =~ paragraph + sentence + word + capitals", data_set("holzinger"), std.lv = TRUE,
           meanstructure = TRUE, control = list(rel.tol = 1e-14), check.gradient = FALSE)
order <- c(9:12, 1:8)
out[["lavaan factor"]] <- record(as.numeric(coef(fit))[order], fit, se = errors(fit)[order])

versions <- sapply(packages, function(package) as.character(packageVersion(package)), simplify = FALSE)
jsonlite::write_json(list(versions = c(list(R = as.character(getRversion())), versions), values = out),
                     "tests/reference/r_values.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
