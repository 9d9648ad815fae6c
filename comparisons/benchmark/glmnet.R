# The median time of glmnet's lasso path, with its defaults, on the matrix in the given file.
suppressMessages(library(glmnet))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = "numeric")
x <- as.matrix(data[names(data) != "y"])
fit <- function() glmnet(x, data$y)
invisible(fit())
cat(median(replicate(9, system.time(fit())[["elapsed"]])))
