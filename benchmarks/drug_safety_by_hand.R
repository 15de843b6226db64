# Fit the three models of the typical drug-safety study to the CSV file of sets that is named on the command line.
library(survival)

members <- data.table::fread(commandArgs(trailingOnly = TRUE)[1])
adjustments <- c("smoking", "splines::ns(bmi, df = 3)", grep("^(had|takes)_", names(members), value = TRUE))
models <- list(
  crude = "factor(use)",
  adjusted = c("factor(use)", adjustments),
  dose = c("cut(supplied, c(-Inf, 1, 365, 730, Inf), right = FALSE)", adjustments)
)
for (terms in models) {
  # With one case in each set, Breslow's method is exact, and is the fastest.
  fit <- clogit(reformulate(c(terms, "strata(case_id)"), "is_case"), members, method = "breslow")
  print(exp(coef(fit)[1:3]))
}
