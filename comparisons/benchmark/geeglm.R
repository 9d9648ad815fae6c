# The median seconds of one unpenalised fit by geepack to the Muscatine children.
suppressMessages(library(geepack))
children <- na.omit(muscatine)
children <- transform(children[order(children$id, children$occasion), ], y = obese == "yes")
fit <- function() {
  geeglm(y ~ gender * (age + I(age^2)), binomial, children, id = id, corstr = "exchangeable")
}
invisible(fit())
cat(median(replicate(9, system.time(fit())[["elapsed"]])))
