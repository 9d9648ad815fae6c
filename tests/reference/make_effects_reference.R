# Writes effects.json: adjusted means and contrasts by emmeans, and HTZ tests by clubSandwich.
# Run from this folder, with BAYES_APLM_DATA naming the folder that holds fev_data.rda.
suppressMessages({
  library(nlme); library(emmeans); library(clubSandwich); library(splines); library(jsonlite)
})
load(file.path(Sys.getenv("BAYES_APLM_DATA"), "fev_data.rda"))

# With Time itself, these columns span cubic splines on four evenly spaced interior knots.
curved <- function(t) bs(t, knots = 21 * (1:4) / 5, Boundary.knots = c(0, 21))[, -7]

# CR2 is that of least squares on the whitened rows. The data are sorted by subject and time.
whitened <- function(fit, data, id) {
  x <- model.matrix(formula(fit), data)
  both <- cbind(getResponse(fit), x)
  blocks <- corMatrix(fit$modelStruct$corStruct)
  sd <- attr(residuals(fit), "std")
  for (subject in names(blocks)) {
    at <- which(id == subject)
    v <- blocks[[subject]] * outer(sd[at], sd[at])
    both[at, ] <- forwardsolve(t(chol(v)), both[at, , drop = FALSE])
  }
  single <- !(id %in% names(blocks))
  both[single, ] <- both[single, ] / sd[single]
  y <- both[, 1]; d <- both[, -1]
  lm(y ~ 0 + d)
}

analyse <- function(fit, data, id, grids, tests) {
  white <- whitened(fit, data, id)
  cr2 <- vcovCR(white, cluster = id, type = "CR2")
  table <- function(grid) {
    found <- summary(grid, adjust = "none")
    robust <- linear_contrast(white, cr2, contrasts = unname(grid@linfct))
    list(estimate = predict(grid), model_se = found$SE, se = robust$SE, df = robust$df)
  }
  columns <- function(terms) {
    labels <- attr(terms(formula(fit)), "term.labels")
    which(attr(model.matrix(formula(fit), data), "assign") %in% match(terms, labels))
  }
  # Type II: the term's coefficients in the model that lacks the terms above it.
  test <- function(pair) {
    x <- model.matrix(white)
    kept <- setdiff(seq_len(ncol(x)), columns(pair$above))
    map <- qr.solve(x[, kept], x)[match(columns(pair$own), kept), , drop = FALSE]
    found <- Wald_test(white, constraints = unname(map), vcov = cr2, test = "HTZ")
    c(found$df_num, found$df_denom, found$Fstat, found$p_val)
  }
  list(
    grids = lapply(grids, table), tests = lapply(tests, test),
    likelihood = c(logLik(fit), AIC(fit), BIC(fit))
  )
}
means <- function(fit, data, specs, weights = "equal", ...) {
  emmeans(fit, specs, data = data, weights = weights, mode = "df.error", ...)
}
term <- function(own, above = NULL) list(own = own, above = above)
exact <- glsControl(tolerance = 1e-10, msTol = 1e-10, msMaxIter = 500)

chicks <- as.data.frame(ChickWeight)
fit <- gls(weight ~ Diet * (Time + curved(Time)), chicks, corCompSymm(form = ~ 1 | Chick), control = exact)
cells <- means(fit, chicks, ~ Diet | Time, at = list(Time = c(4, 13, 21)))
chick_weight <- analyse(
  fit, chicks, chicks$Chick,
  list(means = cells, effects = contrast(cells, "trt.vs.ctrl")),
  list(
    "C(Diet)" = term("Diet", c("Diet:Time", "Diet:curved(Time)")),
    "s(Time)" = term(c("Time", "curved(Time)"), c("Diet:Time", "Diet:curved(Time)")),
    "s(Time) non-linear" = term("curved(Time)", "Diet:curved(Time)"),
    "C(Diet):s(Time)" = term(c("Diet:Time", "Diet:curved(Time)")),
    "C(Diet):s(Time) non-linear" = term("Diet:curved(Time)")
  )
)

fev <- droplevels(as.data.frame(fev_data)[!is.na(fev_data$FEV1), ])
fit <- gls(
  FEV1 ~ RACE + SEX + FEV1_BL + ARMCD * AVISIT, fev, corSymm(form = ~ VISITN | USUBJID),
  varIdent(form = ~ 1 | AVISIT), control = exact
)
# Counts of rows. emmeans's own proportional weights would include those of varIdent.
counts <- function(...) as.vector(table(fev[c(...)]))
cells <- means(fit, fev, ~ ARMCD | AVISIT, counts("RACE", "SEX"))
trial <- analyse(
  fit, fev, fev$USUBJID,
  list(
    means = cells, effects = contrast(cells, "trt.vs.ctrl"),
    overall = contrast(means(fit, fev, ~ARMCD, counts("RACE", "SEX", "AVISIT")), "trt.vs.ctrl")
  ),
  list(
    RACE = term("RACE"), ARMCD = term("ARMCD", "ARMCD:AVISIT"),
    AVISIT = term("AVISIT", "ARMCD:AVISIT"), "ARMCD:AVISIT" = term("ARMCD:AVISIT")
  )
)

milk <- as.data.frame(Milk)
fit <- gls(protein ~ Diet * log(Time), milk, corCAR1(form = ~ Time | Cow), control = exact)
cells <- means(fit, milk, ~ Diet | Time, at = list(Time = c(2, 10)))
slopes <- emtrends(fit, ~Diet, "Time", data = milk, at = list(Time = 5), delta.var = 1e-6, mode = "df.error")
protein <- analyse(
  fit, milk, milk$Cow,
  list(means = cells, effects = contrast(cells, "trt.vs.ctrl"), slopes = slopes),
  list(Diet = term("Diet", "Diet:log(Time)"), "Diet:log(Time)" = term("Diet:log(Time)"))
)

versions <- sapply(c("nlme", "emmeans", "clubSandwich"), function(p) as.character(packageVersion(p)))
found <- list(versions = as.list(versions), ChickWeight = chick_weight, fev = trial, Milk = protein)
writeLines(toJSON(found, digits = I(9), auto_unbox = TRUE, pretty = TRUE), "effects.json")
