# Compute Table 2, two subgroup analyses and their tests from the CSV file of sets that is named on the command line.
library(survival)

members <- data.table::fread(commandArgs(trailingOnly = TRUE)[1], na.strings = "", stringsAsFactors = TRUE)
members <- na.omit(members, c("smoking", "bmi"))
covariates <- c("smoking", "splines::ns(bmi, df = 3)", grep("^(had|takes)_", names(members), value = TRUE))
# With one case in each set, Breslow's method is exact, and is the fastest.
fit <- function(...) clogit(reformulate(c(..., "strata(set_id)"), "is_case"), members, method = "breslow")
chi_square <- function(full, reduced) 2 * (full$loglik[2] - reduced$loglik[2])

adjusted <- fit("use", covariates)
print(table(members$use, members$is_case))
print(exp(cbind(coef(fit("use")), coef(adjusted)[1:3])))
for (term in c("use", covariates[1:2])) print(chi_square(adjusted, fit(setdiff(c("use", covariates), term))))
for (by in c("sex", "smoking")) {
  within <- fit(by, paste0(by, ":use"), covariates)
  print(table(members$use, members$is_case, members[[by]]))
  print(exp(coef(fit(by, paste0(by, ":use")))))
  print(chi_square(within, adjusted))
}
