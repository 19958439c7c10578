# Times RcppML on the raw arrays in the working folder; writes seconds, W and H to "out".
suppressMessages({library(Matrix); library(RcppML)})
a <- as.list(as.integer(commandArgs(TRUE)))
names(a) <- c("n", "m", "k", "iterations", "seed", "threads")
read <- function(file, kind, size) readBin(file, kind, file.size(file) / size)
x <- read("x", "double", 8)
A <- if (file.exists("i")) {
  new("dgCMatrix", i = read("i", "integer", 4), p = read("p", "integer", 4), x = x, Dim = c(a$n, a$m))
} else {
  matrix(x, a$n, a$m)
}
setRcppMLthreads(a$threads)
seconds <- system.time(
  fit <- nmf(A, a$k, tol = 0, maxit = a$iterations, verbose = FALSE, seed = a$seed + 1)
)[["elapsed"]]
writeBin(c(seconds, fit$w %*% diag(fit$d, a$k), fit$h), "out")
