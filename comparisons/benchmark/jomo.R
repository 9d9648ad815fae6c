# The time of jomo.lmer, then lmer on each of 20 imputations, and pooling, for the given file.
# The formula has a cubic where ours has a spline. The further arguments are the sweeps of the
# burn-in, and those between imputations.
suppressMessages({library(jomo); library(lme4); library(mitml)})
data <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE, na.strings = "")
data <- data[names(data) != "time"]
formula <- y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + I(x1^2) + x2:x3 + group + smoker +
  z + I(z^2) + I(z^3) + (1 | id)
level <- ifelse(names(data) %in% c("x8", "x9", "smoker"), 2, 1)
sweeps <- as.integer(commandArgs(trailingOnly = TRUE)[2:3])
work <- function() {
  imputed <- jomo.lmer(formula, data, level, nburn = sweeps[1], nbetween = sweeps[2], nimp = 20, output = 0)
  imputed$id <- imputed$clus
  fits <- lapply(split(imputed, imputed$Imputation)[-1], function(own) lmer(formula, own))
  testEstimates(fits)
}
invisible(capture.output(seconds <- system.time(work())[["elapsed"]]))
cat(seconds)
