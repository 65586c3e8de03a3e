# Writes explained.json: shares of variance from performance, and metafor's subgroups and
# tests of funnel asymmetry.
#
# From the top of the repository:  Rscript tests/reference/explained.R
# It needs the Debian packages r-cran-{jsonlite,lme4,metafor,performance}.

packages <- c("lme4", "performance", "insight", "metafor")
for (package in packages) suppressMessages(library(package, character.only = TRUE))

data_set <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
shares <- function(formula, data) {
  lapply(c(ml = FALSE, reml = TRUE), function(REML) {
    fit <- do.call(lmer, list(formula, data, REML = REML, control = tight))
    r2 <- r2_nakagawa(fit)
    unname(c(r2$R2_marginal, r2$R2_conditional, icc(fit)$ICC_adjusted))
  })
}

# The tests repeat these subsets. (Days || Subject) is left out, because performance 0.10.2
# counts only the first of its two variances.
ragged <- data_set("sleepstudy")[seq_len(180) %% 7 != 0 & !seq_len(180) %in% 2:10, ]
out <- list(mixed = list(
  intercept = shares(Reaction ~ Days + (1 | Subject), ragged),
  slope = shares(Reaction ~ Days + (Days | Subject), ragged),
  nested = shares(harvest ~ nitrogen + (1 | block/variety), data_set("oats")[-c(1:5, 30), ]),
  crossed = shares(diameter ~ 1 + (1 | plate) + (1 | sample), data_set("penicillin"))
))

bcg <- data_set("bcg_trials")
exact <- list(threshold = 1e-12, maxiter = 1000)
out$subgroups <- lapply(split(bcg, bcg$alloc), function(part) {
  fit <- rma(yi, vi, data = part, test = "knha", control = exact)
  c(fit$beta, fit$ci.lb, fit$ci.ub, fit$I2)
})
fit <- rma(yi, vi, data = bcg, test = "knha", control = exact)
out$egger <- list(mixed = regtest(fit)$pval, classical = regtest(fit, model = "lm")$pval)

versions <- sapply(packages, function(package) as.character(packageVersion(package)), simplify = FALSE)
jsonlite::write_json(list(versions = c(list(R = as.character(getRversion())), versions), values = out),
                     "tests/reference/explained.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
