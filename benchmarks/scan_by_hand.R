# The scan of scan.py as a loop over clogit. The arguments are the file of pairs, the file to write, and plain or tuned.
suppressMessages({library(survival); library(data.table)})
arguments <- commandArgs(TRUE)
is_tuned <- arguments[3] == "tuned"
pairs <- if (is_tuned) fread(arguments[1], data.table = FALSE) else read.csv(arguments[1])
pairs$smoking <- factor(pairs$smoking)
# The tuned loop gives clogit only the columns that it needs.
data <- if (is_tuned) pairs[c("pair", "case", "bmi", "smoking")] else pairs
scan <- rbindlist(lapply(grep("^marker_", names(pairs), value = TRUE), function(name) {
  data$marker <- pairs[[name]] / sd(pairs[[name]][pairs$case == 0], na.rm = TRUE)
  fit <- clogit(case ~ marker + bmi + smoking + strata(pair), data)
  list(column = name, coef = coef(fit)[[1]], se = sqrt(vcov(fit)[1, 1]))
}))
scan$q_value <- p.adjust(2 * pnorm(-abs(scan$coef / scan$se)), "BH")
fwrite(scan, arguments[2])
