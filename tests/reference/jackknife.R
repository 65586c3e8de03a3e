# Writes jackknife.json: clubSandwich's CR3 for least squares, and aov's tests of balanced designs.
# Run from the root of the repository: Rscript tests/reference/jackknife.R
suppressMessages(library(clubSandwich))

data_set <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
cr3 <- function(fit, cluster) {
  V <- vcovCR(fit, cluster = cluster, type = "CR3")
  table <- coef_test(fit, V, test = "Satterthwaite")
  joint <- Wald_test(fit, constrain_zero(2:3), V, test = "HTZ")
  list(se = table$SE, df = table$df_Satt, pvalue = table$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}

stack <- data_set("stackloss")
ragged <- data_set("sleepstudy")[seq_len(180) %% 7 != 0 & !seq_len(180) %in% 2:10, ]
many <- transform(data.frame(k = 1:300), x = sin(k), rare = k %% 60 == 0, y = cos(k^2) * (1 + k %% 3))

# The yields less most of their plot's effect, which puts the variances of blocks and plots on the boundary.
oats <- data_set("oats")
oats$flat <- oats$harvest - 0.9 * ave(oats$harvest, oats$block, oats$variety) + 0.9 * ave(oats$harvest, oats$variety)
split_plot <- function(response) {
  strata <- summary(aov(reformulate("variety * factor(nitrogen) + Error(block/variety)", response), oats))
  rows <- rbind(strata[[2]][[1]][1, ], strata[[3]][[1]][1:2, ])
  list(statistic = rows[["F value"]], pvalue = rows[["Pr(>F)"]])
}

jsonlite::write_json(
  list(
    versions = list(R = as.character(getRversion()), clubSandwich = as.character(packageVersion("clubSandwich"))),
    rows = cr3(lm(loss ~ air_flow + water_temp, stack), seq_len(21)),
    clusters = cr3(lm(Reaction ~ Days + I(Days^2), ragged), ragged$Subject),
    many = cr3(lm(y ~ rare + x, many), many$k),
    split_plot = list(harvest = split_plot("harvest"), flat = split_plot("flat"))
  ),
  "tests/reference/jackknife.json", digits = 12, auto_unbox = TRUE, pretty = TRUE
)
