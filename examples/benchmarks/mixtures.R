# Fits each data set in a file, and writes one row for each: seconds, and then two slopes or the chosen K twice.
# Usage: Rscript mixtures.R METHOD N_ROWS INPUT OUTPUT, where INPUT holds x then y of each set as doubles.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(sub("stepFlexmix", "flexmix", arguments[1]), character.only = TRUE))
n <- as.integer(arguments[2])
values <- matrix(readBin(arguments[3], "double", file.size(arguments[3]) / 8), nrow = n)

method <- list(
  flexmix = function(x, y) parameters(flexmix(y ~ x - 1, k = 2, data = data.frame(x, y)))[1, ],
  # With intercepts, because regmixEM 2.0.0 stops with an error on a single coefficient.
  mixtools = function(x, y) regmixEM(y, x, k = 2)$beta[2, ],
  stepFlexmix = function(x, y) {
    getModel(stepFlexmix(y ~ x - 1, k = 1:6, nrep = 3, data = data.frame(x, y), verbose = FALSE), "BIC")@k
  },
  mclust = function(x, y) Mclust(cbind(x, y), G = 1:6, modelNames = "VVV", verbose = FALSE)$G
)[[arguments[1]]]

set.seed(1)
invisible(capture.output(method(values[1:200, 1], values[1:200, 2])))  # Loads what the first call loads.
rows <- t(sapply(seq_len(ncol(values) / 2), function(set) {
  began <- Sys.time()
  found <- tryCatch(method(values[, 2 * set - 1], values[, 2 * set]), error = function(e) NaN)
  c(as.numeric(Sys.time() - began, units = "secs"), rep_len(found, 2))
}))
write.table(rows, arguments[4], row.names = FALSE, col.names = FALSE)
