# Writes trials.json: emmeans's contrasts, slopes, proportional weights and one-sided tests.
#
# From the top of the repository:  Rscript tests/reference/trials.R
# It needs the Debian packages r-cran-{emmeans,jsonlite,lmertest}.

packages <- c("lme4", "lmerTest", "emmeans")
for (package in packages) suppressMessages(library(package, character.only = TRUE))
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)

oats <- read.csv("datasets/oats.csv", stringsAsFactors = TRUE)
oats <- transform(oats, x = (seq_len(72) * 7) %% 11 + 1, side = factor(seq_len(72) %% 5 < 2))
oats <- transform(oats[-c(1:5, 30), ], lot = factor(x %% 4), male = as.numeric(x > 8), w = 1 + x %% 3)

table_of <- function(grid, adjust = "none", ...) {
  set.seed(1)
  table <- as.data.frame(summary(grid, infer = TRUE, adjust = adjust, ...))
  first <- match("SE", names(table)) - 1
  at <- c(estimate = first, se = first + 1, df = first + 2, lower = first + 3, upper = first + 4, pvalue = ncol(table))
  c(lapply(at, function(k) I(table[[k]])), list(label = I(as.character(table[[1]]))))
}
# By default emtrends takes a forward difference over a thousandth of the range.
slopes <- function(fit, ...) emtrends(fit, ..., delta.var = 1e-6)

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(harvest ~ variety * factor(nitrogen) + side + variety * log(x) + (1 | block / variety), oats, control = tight)
doses <- emmeans(fit, "nitrogen")
by_variety <- emmeans(fit, "nitrogen", by = "variety")
own <- list(trend = c(-3, -1, 1, 3), any = c(-1, 1 / 3, 1 / 3, 1 / 3))
out <- list(mixed = list(
  named = table_of(contrast(by_variety, own), "holm"),
  consecutive = table_of(contrast(by_variety, "consec")),
  poly = table_of(contrast(doses, "poly")),
  slopes = table_of(slopes(fit, "variety", var = "x")),
  `slopes at` = table_of(slopes(fit, "x", by = "variety", var = "x", at = list(x = c(2, 9)))),
  `pairs of slopes` = table_of(pairs(slopes(fit, "variety", var = "x")), "bonferroni"),
  larger = table_of(contrast(doses, "trt.vs.ctrl"), side = ">", null = 15),
  smaller = table_of(contrast(doses, "trt.vs.ctrl"), "holm", side = "<", null = 50),
  `means against a value` = table_of(doses, null = 100)
))

fit <- lm(harvest ~ variety * side * male + lot * side + variety * x + nitrogen, oats)
out$linear <- list(
  proportional = table_of(emmeans(fit, "variety", weights = "proportional")),
  `proportional by` = table_of(emmeans(fit, "variety", by = "lot", weights = "proportional")),
  `proportional at` = table_of(emmeans(fit, "variety", weights = "proportional",
    at = list(lot = c("1", "2"), x = c(3, 8), variety = c("Victory", "Marvellous")))),
  `proportional slope` = table_of(slopes(fit, "side", var = "x", weights = "proportional")),
  `consecutive dunnett` = table_of(contrast(emmeans(fit, "lot"), "consec"), "mvt"),
  `one-sided dunnett` = table_of(contrast(emmeans(fit, "lot"), "trt.vs.ctrl"), "mvt", side = ">", null = -12)
)
fit <- lm(harvest ~ variety * side + nitrogen, oats, weights = w)
out$weighted <- table_of(emmeans(fit, "variety", weights = "proportional"))

fit <- lm(log(harvest) ~ variety * nitrogen, oats)
out$logs <- list(
  margin = table_of(contrast(emmeans(fit, "variety"), "trt.vs.ctrl"), type = "response", side = ">", null = log(0.8)),
  slopes = table_of(slopes(fit, "variety", var = "nitrogen"))
)
out$polynomials <- lapply(2:12, function(k) unname(t(emmeans:::poly.emmc(seq_len(k)))))

versions <- sapply(packages, function(package) as.character(packageVersion(package)), simplify = FALSE)
jsonlite::write_json(list(versions = c(list(R = as.character(getRversion())), versions), values = out),
                     "tests/reference/trials.json", digits = 10, auto_unbox = TRUE, pretty = TRUE, na = "string")
