# Fits and times one spatialreg model for peers.py. Arguments: folder, function, method.
if (!requireNamespace("spatialreg", quietly = TRUE)) quit(status = 3)
suppressMessages({library(Matrix); library(spdep); library(spatialreg)})
arguments <- commandArgs(trailingOnly = TRUE)

take <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
give <- function(name, value) {
  if (length(value)) writeBin(as.double(value), file.path(arguments[1], paste0(name, ".out")))
}

y <- take("y")
x <- matrix(take("x"), nrow = length(y))
from <- factor(as.integer(take("from")), levels = seq_along(y))
weights <- unname(split(take("weight"), from))
neighbours <- lapply(unname(split(as.integer(take("to")), from)), function(j) if (length(j)) j else 0L)
neighbours <- structure(neighbours, class = "nb", region.id = as.character(seq_along(y)))

# The Cholesky methods see that a row-standardised graph is similar to a symmetric matrix only
# when spdep did the standardising.
standardised <- all(vapply(weights, function(w) all(abs(w * length(w) - 1) < 1e-12), TRUE))
listw <- if (standardised) {
  nb2listw(neighbours, style = "W", zero.policy = TRUE)
} else {
  nb2listw(neighbours, glist = weights, style = "B", zero.policy = TRUE)
}

estimator <- getExportedValue("spatialreg", arguments[2])
wall <- cpu <- c()
repeat {
  used <- system.time(
    fit <- estimator(y ~ x - 1, listw = listw, method = arguments[3], zero.policy = TRUE)
  )
  wall <- c(wall, used[["elapsed"]])
  cpu <- c(cpu, used[["user.self"]] + used[["sys.self"]])
  if (cpu[1] >= 3 || length(cpu) == 4) break
}
# As on the Python side, the first of several runs is a warm-up.
kept <- if (length(cpu) > 1) -1 else 1
give("wall", wall[kept])
give("cpu", cpu[kept])

give("beta", fit$coefficients)
give("lag", fit[["rho"]])
give("error", fit[["lambda"]])
give("estimates", c(fit$coefficients, fit[["rho"]], fit[["lambda"]]))
give("std_errors", c(fit$rest.se, fit$rho.se, fit$lambda.se))
give("sigma2", fit$s2)
give("loglik", fit$LL)
if (file.exists("/proc/self/status")) {
  peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  give("peak", 1024 * as.numeric(gsub("[^0-9]", "", peak)))
}
