# The Toeplitz covariance by nlme and the smooth one by lme4. Run it in this folder.
library(nlme)
library(lme4)

by_gls <- function(formula, data, id, time, lags) {
  data <- as.data.frame(data)
  data$id <- as.character(data[[id]])
  data$visit <- match(data[[time]], sort(unique(data[[time]])))
  control <- glsControl(maxIter = 500, msMaxIter = 500, tolerance = 1e-10, msTol = 1e-10)
  fit <- gls(formula, data, corARMA(form = ~ visit | id, p = lags), control = control)
  phi <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  list(
    estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    log_likelihood = as.numeric(logLik(fit)),
    parameters = c(fit$sigma^2, unname(ARMAacf(phi, lag.max = lags))[-1])
  )
}

by_lmer <- function(formula, data, id, time) {
  data <- as.data.frame(data)
  data$id <- as.character(data[[id]])
  cubic <- poly(data[[time]], 3)
  data$B <- cubic * sqrt(nrow(data))
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9, maxfun = 1e6))
  fit <- lmer(update(formula, . ~ . + (B | id)), data, control = control)
  times <- seq(min(data[[time]]), max(data[[time]]), length.out = 4)
  at <- cbind(1, predict(cubic, times) * sqrt(nrow(data)))
  list(
    estimate = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    log_likelihood = as.numeric(logLik(fit)), noise = sigma(fit)^2,
    variances = unname(diag(at %*% VarCorr(fit)$id %*% t(at)))
  )
}

orthodont <- transform(as.data.frame(Orthodont), Sex = as.character(Sex))
milk <- transform(as.data.frame(Milk), Diet = as.character(Diet))
found <- list(
  Orthodont = by_gls(distance ~ Sex + age, orthodont, "Subject", "age", 3),
  Sitka = by_gls(size ~ treat + Time, MASS::Sitka, "tree", "Time", 4),
  Milk = by_gls(protein ~ Diet + Time, milk, "Cow", "Time", 3),
  ChickWeight = by_lmer(weight ~ factor(Diet) + Time, ChickWeight, "Chick", "Time"),
  sleepstudy = by_lmer(Reaction ~ Days, sleepstudy, "Subject", "Days")
)
jsonlite::write_json(found, "dense.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
