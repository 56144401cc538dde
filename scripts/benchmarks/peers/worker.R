# Time spatialreg's lagsarlm on one stored data set. against_peers.py runs this with a folder and a method.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({ library(spdep); library(spatialreg) })
options(warn = -1)
set.seed(0)

stored <- function(name, kind, size) {
  path <- file.path(arguments[1], name)
  readBin(path, kind, file.size(path) / size, size)
}
y <- stored("y", "double", 8)
n <- length(y)
slopes <- matrix(stored("X", "double", 8), n)[, -1, drop = FALSE]
counts <- diff(stored("starts", "integer", 4))
columns <- stored("columns", "integer", 4) + 1L

clock <- function() as.numeric(Sys.time())
start <- clock()
neighbours <- unname(split(columns, factor(rep(seq_len(n), counts), seq_len(n))))
neighbours[counts == 0] <- list(0L)
neighbours <- structure(neighbours, class = "nb", region.id = as.character(seq_len(n)))
attr(neighbours, "sym") <- is.symmetric.nb(neighbours, verbose = FALSE, force = TRUE)
weights <- nb2listw(neighbours, style = "W", zero.policy = TRUE)
building <- clock() - start

run <- function() {
  start <- clock()
  fit <- lagsarlm(y ~ slopes, listw = weights, method = arguments[2], zero.policy = TRUE)
  c(clock() - start, fit$rho)
}
first <- run()
seconds <- if (first[1] < 20) median(replicate(if (first[1] < 1) 5 else 3, run()[1])) else first[1]

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
cat(sprintf('{"seconds": %g, "weights_seconds": %g, "megabytes": %g, "estimate": %.8g}\n', seconds, building, peak, first[2]))
