# Times one of R's peers for speed.py:  Rscript peers.R PEER DATA.csv REPEATS
# Prints the least seconds from data frame to standard errors, and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
fit <- switch(arguments[1],
  lmer = function() lme4::lmer(y ~ x + (x | g), data, REML = FALSE),
  lme = function() nlme::lme(y ~ x, data, ~ x | g, method = "ML"),
  brglm2 = function() {
    glm(volume ~ log(girth) + log(height), gaussian("log"), data, method = brglm2::brglmFit, type = "AS_mean")
  }
)
once <- function() {
  start <- Sys.time()
  result <- fit()
  sqrt(diag(as.matrix(vcov(result))))
  list(seconds = as.numeric(Sys.time() - start, units = "secs"), fit = result)
}
result <- suppressWarnings(suppressMessages(once()))$fit
seconds <- suppressWarnings(suppressMessages(replicate(as.integer(arguments[3]), once()$seconds)))
loglike <- if (arguments[1] == "brglm2") {
  sum(dnorm(data$volume, fitted(result), sqrt(result$dispersion), log = TRUE))
} else {
  as.numeric(logLik(result))
}
cat(sprintf("%.9f %.9f\n", min(seconds), loglike))
