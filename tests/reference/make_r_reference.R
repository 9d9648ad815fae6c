# Writes panel.csv and r_fits.json, so that the tests need no R.
# Run in this folder: Rscript make_r_reference.R
library(nlme)
library(geepack)
library(splines)

set.seed(20)
n <- 80
sigma <- outer(c(1, 1.5, 0.8, 2), c(1, 1.5, 0.8, 2)) *
  matrix(c(1, .6, .2, -.1, .6, 1, .5, .1, .2, .5, 1, .4, -.1, .1, .4, 1), 4)
panel <- data.frame(id = rep(1:n, each = 4), visit = rep(1:4, n), x1 = rnorm(4 * n),
                    x2 = rep(rnorm(n), each = 4), z = runif(4 * n))
panel$y <- with(panel, 2 + x1 - 0.5 * x2 + sin(5 * z)) + c(t(chol(sigma)) %*% matrix(rnorm(4 * n), 4))
panel <- round(panel[runif(4 * n) > 0.15, ], 6)
write.csv(panel, "panel.csv", row.names = FALSE)

knots <- seq(min(panel$z), max(panel$z), length.out = 6)[2:5]
panel$B <- scale(bs(panel$z, knots = knots), scale = FALSE)
model <- y ~ x1 + x2 + B
terms <- c("(Intercept)", "x1", "x2")
control <- glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)

free <- gls(model, panel, corSymm(form = ~ visit | id), varIdent(form = ~ 1 | visit), control = control)
whole <- names(which(table(panel$id) == 4))[1]
v <- unclass(getVarCov(free, individual = whole))
r <- cov2cor(v)

# geepack takes the correlation of each pair of rows within a cluster.
working <- 0.4^abs(outer(1:4, 1:4, "-"))
visits <- Filter(function(v) length(v) > 1, split(panel$visit, panel$id))
zcor <- unlist(lapply(visits, function(v) working[v, v][lower.tri(working[v, v])]))
gee <- geeglm(model, data = panel, id = id, corstr = "fixed", zcor = zcor,
              control = geese.control(epsilon = 1e-10))

equal <- gls(model, panel, corCompSymm(form = ~ 1 | id), control = control)
jsonlite::write_json(list(
  versions = list(nlme = format(packageVersion("nlme")), geepack = format(packageVersion("geepack"))),
  unstructured = list(estimate = unname(coef(free)[terms]), se = unname(sqrt(diag(vcov(free)))[terms]),
                      variance = unname(diag(v)), rho = r[upper.tri(r)],
                      bic_less_exchangeable = BIC(free) - BIC(equal)),
  geepack = list(rho = 0.4, estimate = unname(coef(gee)[terms]), se = unname(sqrt(diag(vcov(gee)))[terms]))
), "r_fits.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
