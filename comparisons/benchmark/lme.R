# The median time of nlme's REML fit of RSM to the CD4 rows in the given file.
library(nlme)
library(splines)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() lme(sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + bs(year, df = 7) + bs(cesd, df = 7),
                      data, random = ~ 1 | id, correlation = corExp(form = ~ year | id, nugget = TRUE))
cat(median(replicate(3, system.time(fit())[["elapsed"]])))
