# Writes small_sample.json: Satterthwaite's df by lmerTest, contrasts by emmeans, and nlme's intervals.
# Run from this folder.
suppressMessages({ library(lmerTest); library(emmeans); library(nlme); library(jsonlite) })
emm_options(lmer.df = "satterthwaite", lmerTest.limit = 1e5)
control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
columns <- function(found) {
  found <- as.data.frame(found)
  found <- found[, (which(names(found) == "SE") - 1):ncol(found)]
  list(estimate = found[[1]], se = found$SE, df = found$df, p_value = found$p.value)
}
contrasts <- function(grid) columns(summary(grid, adjust = "none", infer = c(FALSE, TRUE)))

# A group, its interaction with time, and the first and last times.
describe <- function(formula, data, group, time, ends) {
  fit <- lmer(formula, data, control = control)
  cells <- emmeans(fit, c(group, time), at = setNames(list(ends), time), weights = "proportional")
  late <- update(cells[cells@grid[[time]] == ends[2]], by.vars = time)
  terms <- anova(fit)
  reads <- grep(group, names(fixef(fit)))
  list(
    coefficients = as.list(as.data.frame(coef(summary(fit))[, -4], row.names = FALSE)),
    interaction = unlist(terms[nrow(terms), 3:6]),
    joint = unlist(contest(fit, diag(length(fixef(fit)))[reads, , drop = FALSE])[3:6]),
    means = contrasts(late),
    pairs = contrasts(contrast(late, "revpairwise")),
    tukey = confint(contrast(late, "revpairwise"), adjust = "tukey")$upper.CL,
    change = contrasts(contrast(cells, interaction = c("trt.vs.ctrl", "trt.vs.ctrl")))
  )
}
rats <- transform(as.data.frame(BodyWeight), Diet = factor(Diet))
chicks <- as.data.frame(ChickWeight)
milk <- transform(as.data.frame(Milk), Diet = factor(as.character(Diet)))

dental <- as.data.frame(Orthodont)
serial <- gls(distance ~ age + Sex, dental, corAR1(form = ~ 1 | Subject))
level <- gls(distance ~ age + Sex, dental, corCompSymm(form = ~ 1 | Subject))
data(sleepstudy, package = "lme4")
slopes <- intervals(lme(Reaction ~ Days, sleepstudy, ~ Days | Subject), which = "var-cov")
limits <- function(...) unname(rbind(...))
gls_limits <- function(fit) with(intervals(fit), limits(sigma^2, corStruct))

write_json(list(
  BodyWeight = describe(weight ~ Time * Diet + (Time | Rat), rats, "Diet", "Time", c(1, 64)),
  ChickWeight = describe(log(weight) ~ Time * Diet + (Time | Chick), chicks, "Diet", "Time", c(0, 21)),
  Milk = describe(protein ~ Time * Diet + (1 | Cow), milk, "Diet", "Time", c(1, 19)),
  intervals = list(
    ar1 = gls_limits(serial), exchangeable = gls_limits(level),
    slopes = limits(slopes$sigma^2, as.matrix(slopes$reStruct$Subject)^c(2, 2, 1))
  )
), "small_sample.json", digits = I(8), auto_unbox = TRUE, pretty = TRUE)
