# Runs R's tgp for peer.py. Arguments: a folder with X.bin, y.bin and XX.bin; the number of
# inputs; and "criteria", "predict", "trace" or "indicators". Writes out.bin there.
# With "indicators", inputs of 0 and 1 come last and are left to the tree, as tgp's vignette advises.
suppressMessages(library(tgp))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
n <- as.integer(arguments[2])
task <- arguments[3]
read <- function(name) readBin(name, "double", file.size(name) / 8)
X <- matrix(read("X.bin"), ncol = n, byrow = TRUE)
XX <- matrix(read("XX.bin"), ncol = n, byrow = TRUE)
y <- read("y.bin")
set.seed(as.integer(arguments[4]))
seconds <- system.time(fit <- suppressWarnings(btgp(
  X, y, XX,
  BTE = c(1000, 3000, 10), linburn = task != "indicators", pred.n = FALSE, verb = 0,
  basemax = if (task == "indicators") sum(colSums(X != 0 & X != 1) > 0) else n,
  improv = task == "criteria", Ds2x = task == "criteria", trace = task == "trace"
)))[["elapsed"]]
values <- if (task == "trace") {
  # Each draw's normal prediction, a row a draw.
  c(t(as.matrix(fit$trace$preds$ZZ.km)), t(as.matrix(fit$trace$preds$ZZ.ks2)))
} else {
  c(fit$ZZ.km, fit$ZZ.ks2 + fit$ZZ.vark)
}
writeBin(c(seconds, values), "out.bin")
