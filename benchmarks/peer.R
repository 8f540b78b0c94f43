# Arguments: the estimator, a file of doubles in row order, and its number of columns.
# Prints the estimate and the shortest time of a fit, in seconds.
suppressMessages(library(gmm))
given <- commandArgs(trailingOnly = TRUE)
values <- readBin(given[2], "double", file.size(given[2]) / 8)
data <- matrix(values, ncol = as.integer(given[3]), byrow = TRUE)
conditions <- function(theta, d) (d[, 1] * exp(-theta * d[, 2]) - 1) * d[, -(1:2)]

estimate <- function() {
  if (given[1] == "KLIC") return(gel(conditions, data, 0.8, type = "ET", method = "BFGS"))
  type <- if (given[1] == "CUE") "cue" else "iterative"
  gmm(conditions, data, 0.8, type = type, vcov = "MDS", method = "BFGS")
}

seconds <- c()
while (length(seconds) < 20 && sum(seconds) < 1) {
  begin <- Sys.time()
  fit <- suppressWarnings(estimate())
  seconds <- c(seconds, as.numeric(Sys.time() - begin, units = "secs"))
}
cat(sprintf("%.12g %.6g\n", coef(fit)[1], min(seconds)))
