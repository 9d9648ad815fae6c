# The seconds of the peer that the argument names, on a table that the benchmark has written.
suppressMessages(library(lme4))
library(splines)
table <- function(name, ...) read.csv(Sys.getenv(paste0("BENCHMARK_", name)), ...)
seconds <- function(work, repeats) {
  invisible(work())
  median(replicate(repeats, system.time(work())[["elapsed"]]))
}
cd4 <- table("CD4")
fixed <- sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + bs(year, df = 7) + bs(cesd, df = 7)
serial <- nlme::corExp(form = ~ year | id, nugget = TRUE)

cat(switch(commandArgs(trailingOnly = TRUE)[1],
  rsm = seconds(\() nlme::lme(fixed, cd4, random = ~ 1 | id, correlation = serial), 3),
  car1 = seconds(\() nlme::gls(fixed, cd4, nlme::corCAR1(form = ~ year | id)), 3),
  gamm = seconds(\() mgcv::gamm(
    sqrt(cd4) ~ (age + smoke + drug + sexp)^2 + s(year) + s(cesd),
    data = cd4, random = list(id = ~1), correlation = nlme::corCAR1(form = ~ year | id)
  ), 3),
  slopes = seconds(\() lmer(update(fixed, . ~ . + (year | id)), cd4), 9),
  smooth = seconds(\() suppressMessages(lmer(update(fixed, . ~ . + (poly(year, 3) | id)), cd4)), 3),
  schools = {
    pupils <- table("PUPILS")
    seconds(\() lmer(math ~ year + female + lowinc + (year | childid) + (1 | schoolid), pupils), 9)
  },
  children = {
    children <- na.omit(geepack::muscatine)
    children <- transform(children[order(children$id, children$occasion), ], y = obese == "yes")
    formula <- y ~ gender * (age + I(age^2))
    seconds(\() geepack::geeglm(formula, binomial, children, id = id, corstr = "exchangeable"), 9)
  },
  lasso = {
    wide <- table("WIDE", colClasses = "numeric")
    x <- as.matrix(wide[names(wide) != "y"])
    seconds(\() glmnet::glmnet(x, wide$y), 9)
  },
  jomo = { # The formula has a cubic where ours has a spline.
    holes <- subset(table("HOLES", stringsAsFactors = TRUE, na.strings = ""), select = -time)
    formula <- y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + I(x1^2) + x2:x3 + group + smoker +
      z + I(z^2) + I(z^3) + (1 | id)
    level <- ifelse(names(holes) %in% c("x8", "x9", "smoker"), 2, 1)
    seconds(\() capture.output({
      all <- jomo::jomo.lmer(formula, holes, level, nburn = 200, nbetween = 20, nimp = 20, output = 0)
      all$id <- all$clus
      mitml::testEstimates(lapply(split(all, all$Imputation)[-1], \(own) lmer(formula, own)))
    }), 1)
  }
))
