# The median time of lme4's REML fit of random slopes to the CD4 rows in the given file.
suppressMessages(library(lme4))
library(splines)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() lmer(sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + bs(year, df = 7) + bs(cesd, df = 7) + (year | id), data)
invisible(fit())
cat(median(replicate(9, system.time(fit())[["elapsed"]])))
