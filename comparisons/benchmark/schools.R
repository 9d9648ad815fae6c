# The median seconds of lmer on the pupils within schools of mlmRev's egsingle.
suppressMessages(library(lme4))
pupils <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() lmer(math ~ year + female + lowinc + (year | childid) + (1 | schoolid), pupils)
invisible(fit())
cat(median(replicate(9, system.time(fit())[["elapsed"]])))
