# For each replicate in the file: mgcv's centred curve at the rows, with its standard error.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1])
one <- function(d) {
  d$id <- factor(d$id)
  for (k in c(10, 20)) {
    fit <- gam(y ~ s(z, k = k) + s(id, bs = "re"), data = d, method = "REML")
    curve <- predict(fit, type = "terms", terms = "s(z)", se.fit = TRUE)
    d[paste0(c("estimate", "se"), k)] <- list(curve$fit[, 1], curve$se.fit[, 1])
  }
  d
}
write.csv(do.call(rbind, lapply(split(rows, rows$seed), one)), files[2], row.names = FALSE)
