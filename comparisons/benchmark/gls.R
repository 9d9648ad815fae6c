# The median time of nlme's CAR(1) fit, or of lme4's random cubic curves, on the CD4 rows in a file.
suppressMessages(library(lme4))
library(splines)
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
mean <- sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + bs(year, df = 7) + bs(cesd, df = 7)
fit <- switch(arguments[2],
  car1 = function() nlme::gls(mean, data, nlme::corCAR1(form = ~ year | id)),
  smooth = function() suppressMessages(lmer(update(mean, . ~ . + (poly(year, 3) | id)), data))
)
invisible(fit())
cat(median(replicate(3, system.time(fit())[["elapsed"]])))
