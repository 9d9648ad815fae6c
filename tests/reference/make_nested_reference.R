# Writes nested.json: two levels of random effects, by nlme and lme4. Run from this folder.
suppressMessages({ library(nlme); library(lme4); library(jsonlite) })
data(egsingle, package = "mlmRev")
fixed <- function(fit) list(estimate = coef(summary(fit))[, 1], se = coef(summary(fit))[, 2])
tight <- lmeControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500, niterEM = 100)
variances <- function(fit) sapply(fit$modelStruct$reStruct, function(part) as.matrix(part)[1]) * sigma(fit)^2

oxide <- lme(Thickness ~ Source, Oxide, ~ 1 | Lot / Wafer, control = tight)
control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
schools <- lmer(math ~ year + female + lowinc + (year | childid) + (1 | schoolid), egsingle, control = control)
parts <- VarCorr(schools)
effects <- ranef(schools, condVar = TRUE)
child <- as.character(egsingle$childid[1]); school <- as.character(egsingle$schoolid[1])
errors <- as.data.frame(effects)
few <- egsingle[egsingle$schoolid %in% levels(egsingle$schoolid)[1:15], ]
serial <- lme(math ~ year + female, few, ~ 1 | schoolid, corCAR1(form = ~ year | schoolid / childid), control = tight)

write_json(list(
  oxide = c(fixed(oxide), list(
    noise = sigma(oxide)^2, intercept = variances(oxide)[["Wafer"]], unit_variance = variances(oxide)[["Lot"]],
    p_value = coef(summary(oxide))[2, 5], log_likelihood = c(logLik(oxide))
  )),
  slopes = c(fixed(schools), list(
    parameters = c(sigma(schools)^2, diag(parts$childid), attr(parts$childid, "correlation")[2], parts$schoolid[1]),
    log_likelihood = c(logLik(schools)),
    effects = c(unlist(effects$childid[child, ]), effects$schoolid[school, ]),
    errors = errors$condsd[errors$grp %in% c(child, school)], fitted = head(fitted(schools), 3)
  )),
  serial = c(fixed(serial), list(
    parameters = c(sigma(serial)^2, -log(coef(serial$modelStruct$corStruct, FALSE)), variances(serial)),
    schools = as.integer(levels(egsingle$schoolid)[1:15])
  ))
), "nested.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
