# Writes families.csv and families.json: GEE with a fixed correlation by geepack, and glm.
# Run in this folder: Rscript make_family_reference.R
suppressMessages({ library(geepack); library(MASS); library(splines); library(jsonlite) })

set.seed(23)
n <- 70
panel <- data.frame(id = rep(1:n, each = 4), visit = rep(1:4, n), x = rnorm(4 * n),
                    arm = rep(c("a", "b"), each = 4, length.out = 4 * n), z = runif(4 * n),
                    days = sample(5:20, 4 * n, TRUE), n = sample(2:9, 4 * n, TRUE))
eta <- with(panel, 0.4 * x + 0.5 * (arm == "b") + sin(4 * z) / 2 + rep(rnorm(70, 0, 0.5), each = 4))
panel$event <- rbinom(4 * n, 1, plogis(eta - 0.5))
panel$k <- rbinom(4 * n, panel$n, plogis(eta - 0.5))
panel$count <- rnbinom(4 * n, size = 4, mu = panel$days * exp(eta - 1.5))
panel$cost <- rgamma(4 * n, 3, 3 / (panel$days * exp(eta)))
panel[c("x", "z", "cost")] <- round(panel[c("x", "z", "cost")], 6)
panel <- panel[panel$visit <= rep(sample(1:4, n, TRUE, c(1, 1, 2, 8)), each = 4), ]
write.csv(panel, "families.csv", row.names = FALSE)
panel$B <- scale(bs(panel$z, knots = seq(min(panel$z), max(panel$z), length.out = 6)[2:5]), scale = FALSE)

# geepack has no negative binomial variance, so its equations are solved here, from glm's start.
by_scoring <- function(formula, family, working) {
  start <- glm(formula, family, panel)
  x <- model.matrix(start); beta <- coef(start)
  for (step in 1:100) {
    eta <- drop(x %*% beta) + start$offset; mu <- family$linkinv(eta); sd <- sqrt(family$variance(mu))
    parts <- lapply(split(seq_along(mu), panel$id), function(at) {
      d <- x[at, , drop = FALSE] * family$mu.eta(eta[at])
      through <- t(d) %*% solve(working[panel$visit[at], panel$visit[at]] * outer(sd[at], sd[at]))
      list(through %*% d, through %*% (start$y[at] - mu[at]))
    })
    bread <- solve(Reduce(`+`, lapply(parts, `[[`, 1))); scores <- sapply(parts, `[[`, 2)
    beta <- beta + drop(bread %*% rowSums(scores))
  }
  cbind(beta, sqrt(diag(bread %*% tcrossprod(scores) %*% bread)))
}

cases <- list(
  logit = list(event ~ arm + x + B, binomial()),
  probit = list(event ~ arm + x + B, binomial("probit")),
  trials = list(cbind(k, n - k) ~ arm + x + B, binomial()),
  "logit with an offset" = list(event ~ arm + x + B + offset(log(days)), binomial()),
  poisson = list(count ~ arm + x + B + offset(log(days)), poisson()),
  gamma = list(cost ~ arm + x + B + offset(log(days)), Gamma("log")),
  gaussian = list(cost ~ arm + x + B + offset(days), gaussian()),
  negative_binomial = list(count ~ arm + x + B + offset(log(days)), negative.binomial(2))
)
workings <- list(exchangeable = 0.3 + 0.7 * diag(4), ar1 = 0.4^abs(outer(1:4, 1:4, "-")))
tight <- glm.control(1e-14, 100)
found <- lapply(cases, function(case) {
  formula <- case[[1]]; family <- case[[2]]
  tables <- lapply(workings, function(working) {
    if (startsWith(family$family, "Negative")) return(by_scoring(formula, family, working))
    pairs <- fixed2Zcor(working, panel$id, panel$visit)
    coef(summary(geeglm(formula, family, panel, id = id, corstr = "fixed", zcor = pairs,
                        control = geese.control(epsilon = 1e-12, maxit = 100))))
  })
  fit <- glm(formula, family, panel, control = tight)
  scale <- sum(residuals(fit, "pearson")^2) / fit$df.residual
  tables$independence <- coef(summary(fit, dispersion = scale))
  lapply(tables, function(table) list(estimate = table[1:3, 1], se = table[1:3, 2]))
})
free <- glm.nb(cases$poisson[[1]], panel, control = glm.control(1e-12, 100))
found$glm.nb <- list(estimate = coef(free)[1:3], alpha = 1 / free$theta)
write_json(found, "families.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
