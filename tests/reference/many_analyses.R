# Write many_analyses.json: a scan of bdendo by clogit and p.adjust, and meta-analyses by metafor.
# Run it from the project's folder. It needs survival, metafor and jsonlite.
suppressMessages({library(survival); library(metafor); library(jsonlite)})

bdendo <- read.csv("tests/data/bdendo.csv", na.strings = c("", "NA"))
columns <- c("est", "hyp", "ob", "dur", "non", "duration", "age", "cest")
scan <- function(term) {
  rows <- do.call(rbind, lapply(columns, function(name) {
    x <- bdendo[[name]]
    bdendo$x <- if (is.character(x)) as.numeric(x == "Yes") else x
    if (term == "sd") bdendo$x <- bdendo$x / sd(bdendo$x[bdendo$d == 0], na.rm = TRUE)
    fit <- clogit(d ~ x + gall + strata(set), bdendo, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
    data.frame(column = name, coef = coef(fit)[[1]], se = sqrt(vcov(fit)[1, 1]), p_value = coef(summary(fit))[1, 5],
               lower = exp(confint(fit)[1, 1]), upper = exp(confint(fit)[1, 2]))
  }))
  rows$q_value <- p.adjust(rows$p_value, "BH")
  rows
}

pooled <- function(coef, se, level = 95) {
  fits <- lapply(c(fixed = "FE", random = "DL"), function(method) {
    fit <- rma(yi = coef, sei = se, method = method, level = level)
    list(coef = fit$b[[1]], se = fit$se, lower = exp(fit$ci.lb), upper = exp(fit$ci.ub), p_value = fit$pval,
         i2 = fit$I2, p_heterogeneity = fit$QEp)
  })
  fits$random$tau2 <- rma(yi = coef, sei = se, method = "DL")$tau2
  list(coef = coef, se = se, level = level / 100, expected = fits)
}
bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
p_values <- c(0.01, NA, 0.04, 0.03, 0.03, 1, 1e-12, NA, 0.5, 0.049)

write_json(list(
  scans = list(plain = scan("plain"), sd = scan("sd")),
  p_values = p_values, q_values = p.adjust(p_values, "BH"),
  pooled = list(
    bcg = pooled(as.vector(bcg$yi), sqrt(bcg$vi)),
    alike = pooled(c(0.20, 0.25, 0.18), c(0.1, 0.2, 0.15)),
    two = pooled(c(-0.3, 0.9), c(0.001, 0.4), 90)
  )
), "tests/reference/many_analyses.json", digits = NA, auto_unbox = TRUE, na = "null", pretty = TRUE)
