# Writes spatialreg.csv: spatialreg's maximum-likelihood fits of the Baltimore house sales that
# libpysal bundles. Run it from this folder, with the folder that holds baltim.dbf:
#
#   Rscript spatialreg.R "$(python -c 'import libpysal, os; print(os.path.dirname(libpysal.examples.get_path("baltim.dbf")))')"
#
# "queen" is row-standardised contiguity, and "knn" the asymmetric four nearest neighbours.
suppressPackageStartupMessages({ library(spdep); library(spatialreg) })

folder <- commandArgs(trailingOnly = TRUE)[1]
sales <- foreign::read.dbf(file.path(folder, "baltim.dbf"))
queen <- nb2listw(read.gal(file.path(folder, "baltim_q.gal"), region.id = sales$STATION))
links <- read.table(file.path(folder, "baltim_k4.gwt"), skip = 1)
nearest <- matrix(0, nrow(sales), nrow(sales))
nearest[cbind(match(links[[1]], sales$STATION), match(links[[2]], sales$STATION))] <- 1
knn <- nb2listw(mat2listw(nearest, style = "B")$neighbours)

form <- log(PRICE) ~ NROOM + AGE + SQFT
exact <- list(tol.opt = 1e-12)
joint <- list(opt_control = list(rel.tol = 1e-13, sing.tol = 1e-16))
fits <- list(
  lag_queen = list(lagsarlm(form, sales, queen, control = exact), queen),
  lag_knn = list(lagsarlm(form, sales, knn, control = exact), knn),
  error_queen = list(errorsarlm(form, sales, queen, control = exact), NULL),
  error_knn = list(errorsarlm(form, sales, knn, control = exact), NULL),
  durbin_queen = list(lagsarlm(form, sales, queen, Durbin = TRUE, control = exact), queen),
  durbin_age_knn = list(lagsarlm(form, sales, knn, Durbin = ~AGE, control = exact), knn),
  durbin_error_queen = list(errorsarlm(form, sales, queen, Durbin = TRUE, control = exact), NULL),
  sarar_queen = list(sacsarlm(form, sales, queen, control = joint), queen),
  sarar_queen_knn = list(sacsarlm(form, sales, queen, listw2 = knn, control = joint), queen)
)

rows <- function(model, quantity, values) {
  data.frame(model, quantity, term = names(values), value = sprintf("%.12g", values))
}
out <- NULL
for (model in names(fits)) {
  fit <- fits[[model]][[1]]
  weights <- fits[[model]][[2]]
  estimate <- c(fit$coefficients, lag = unname(fit$rho), error = unname(fit$lambda))
  std_error <- setNames(c(fit$rest.se, fit$rho.se, fit$lambda.se), names(estimate))
  out <- rbind(out, rows(model, "estimate", c(estimate, sigma2 = fit$s2)),
               rows(model, "std_error", std_error), rows(model, "loglik", c(all = c(fit$LL))))
  if (!is.null(weights)) {
    effects <- impacts(fit, listw = weights)
    for (effect in c("direct", "indirect", "total")) {
      out <- rbind(out, rows(model, effect, setNames(effects[[effect]], attr(effects, "bnames"))))
    }
  }
}

ols <- lm(form, sales)
moran <- lm.morantest(ols, knn)
scores <- lm.LMtests(ols, knn, test = "all")
out <- rbind(out, rows("ols_knn", "statistic", c(
  moran_i = unname(moran$estimate[1]), moran_z = as.numeric(moran$statistic),
  sapply(scores, function(test) unname(test$statistic))
)))
writeLines(c(
  sprintf("# spatialreg %s, spdep %s", packageVersion("spatialreg"), packageVersion("spdep")),
  capture.output(write.csv(out, row.names = FALSE, quote = FALSE))
), "spatialreg.csv")
