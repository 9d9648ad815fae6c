# Imputes a simulated table by mice, and pools fits to it. Run it in this folder.
suppressMessages({library(mice); library(mitml); library(lme4); library(jsonlite)})
set.seed(1)
n <- 160
data <- data.frame(id = rep(1:40, each = 4), a = round(rnorm(n), 2), b = round(rnorm(n), 2),
                   g = factor(sample(c("p", "q", "r"), n, TRUE)))
data$y <- round(with(data, 0.3 * a + 0.2 * b + 0.4 * (g == "q") + rnorm(40)[id] + rnorm(n)), 2)
for (name in c("a", "b", "g", "y")) data[runif(n) < if (name == "y") 0.05 else 0.2, name] <- NA
imputed <- mice(data, m = 6, method = "pmm", printFlag = FALSE)
write.csv(complete(imputed, "long")[-2], "imputed.csv", row.names = FALSE, quote = FALSE)
tables <- as.mitml.list(complete(imputed, "all"))

joint <- function(full, null, ...) as.list(testModels(full, null, method = "D1", ...)$test[1, 1:4])
plain <- with(tables, lm(y ~ a + b + g))
mixed <- with(tables, lmer(y ~ a + b + g + (1 | id)))
pooled <- pool(as.mira(plain))$pooled
each <- testEstimates(mixed, extra.pars = TRUE)
write_json(list(
  independence = list(
    estimate = pooled$estimate, se = sqrt(pooled$t), df = pooled$df, share = pooled$lambda,
    test = joint(plain, with(tables, lm(y ~ a + b)), df.com = n - 5)
  ),
  exchangeable = list(
    estimate = unname(each$estimates[, 1]), se = unname(each$estimates[, 2]),
    df = unname(each$estimates[, 4]), share = unname(each$estimates[, 6] / (1 + each$estimates[, 6])),
    test = joint(mixed, with(tables, lmer(y ~ a + b + (1 | id)))),
    variance = sum(each$extra.pars[1:2, 1])
  )
), "pooled.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
