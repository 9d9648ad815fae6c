# Writes mixed.json: random slopes by lme4, and unequal variances by nlme. Run from this folder.
suppressMessages({ library(nlme); library(lme4); library(jsonlite) })

mixed <- function(formula, data, ...) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- do.call(lmer, list(formula, data, control = control, ...))
  parts <- as.data.frame(VarCorr(fit))
  effects <- as.data.frame(ranef(fit, condVar = TRUE))
  effects <- effects[as.character(effects$grp) == as.character(effects$grp[1]), ]
  variances <- parts$vcov[is.na(parts$var2)]
  list(
    estimate = fixef(fit), se = sqrt(diag(as.matrix(vcov(fit)))), log_likelihood = c(logLik(fit)),
    parameters = c(tail(variances, 1), head(variances, -1), parts$sdcor[!is.na(parts$var2)]),
    subject = as.character(effects$grp[1]), effects = c(rbind(effects$condval, effects$condsd))
  )
}
unequal <- function(fit, shared) list(
  estimate = coef(summary(fit))[, 1], se = coef(summary(fit))[, 2], log_likelihood = c(logLik(fit)),
  parameters = c(sigma(fit)^2, shared, coef(fit$modelStruct$varStruct, unconstrained = FALSE))
)
rho <- function(fit) coef(fit$modelStruct$corStruct, unconstrained = FALSE)

teeth <- as.data.frame(Orthodont)
teeth$w <- teeth$age / 4
sleep <- transform(sleepstudy, w = 1 / (1 + Days))
by_sex <- gls(distance ~ age * Sex, teeth, corCompSymm(form = ~ 1 | Subject), varIdent(form = ~ 1 | Sex))
by_age <- gls(distance ~ age * Sex, teeth, corAR1(form = ~ 1 | Subject), varIdent(form = ~ 1 | age))
noise_by_sex <- lme(distance ~ age * Sex, teeth, ~ age | Subject, weights = varIdent(form = ~ 1 | Sex))
parts <- getVarCov(noise_by_sex)
found <- list(
  versions = lapply(c(nlme = "nlme", lme4 = "lme4"), function(p) as.character(packageVersion(p))),
  sleepstudy = mixed(Reaction ~ Days + (Days | Subject), sleep),
  uncorrelated = mixed(Reaction ~ Days + (Days || Subject), sleep),
  weighted = mixed(Reaction ~ Days + (Days | Subject), sleep, weights = sleep$w),
  intercepts = mixed(Reaction ~ Days + (1 | Subject), sleep, weights = sleep$w),
  BodyWeight = mixed(weight ~ Time * Diet + (Time | Rat), as.data.frame(BodyWeight)),
  Orthodont = mixed(distance ~ age * Sex + (age | Subject), teeth),
  by_sex = unequal(by_sex, rho(by_sex)),
  by_age = unequal(by_age, rho(by_age)),
  noise_by_sex = unequal(noise_by_sex, c(diag(parts), cov2cor(parts)[1, 2]))
)
writeLines(toJSON(found, digits = I(8), auto_unbox = TRUE, pretty = TRUE), "mixed.json")
