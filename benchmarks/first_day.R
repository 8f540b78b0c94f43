# The afternoon of first_day.py in R: Rscript first_day.R us_quarterly.csv
suppressMessages(library(gmm))
us <- read.csv(commandArgs(TRUE)[1])
lagged <- embed(as.matrix(us[c("cg", "rf")]), 3)  # cg and rf, then each one and two quarters back
x <- lagged[complete.cases(lagged), 1:5]
model <- function(columns) function(b, x) (b[1] * x[, 1]^(-b[2]) * x[, 2] - 1) * cbind(1, x[, columns])
estimate <- function(type, lags = 4, rows = nrow(x), columns = 3:4) {
  suppressWarnings(gmm(model(columns), x[1:rows, ], c(1, 1), type = type, kernel = "Bartlett", bw = lags + 1,
                       prewhite = 0, optfct = "nlminb"))
}
first <- estimate("iterative")
fits <- c(
  list(first, estimate("twoStep"), estimate("cue"), estimate("iterative", columns = 3:5)),
  list(gel(model(3:4), x, coef(first), type = "ET", optfct = "nlminb")),
  lapply(c(2, 6, 8), function(lags) estimate("iterative", lags)),
  lapply(seq(140, 195, 5), function(rows) estimate("twoStep", rows = rows))
)
for (fit in fits) print(summary(fit))
print(KTest(first, c(coef(first)[1], 1)))
