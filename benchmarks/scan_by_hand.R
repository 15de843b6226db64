# The scan of scan.py as a loop over clogit. The arguments are the file of pairs and the file to write.
suppressMessages({library(survival); library(data.table)})
files <- commandArgs(TRUE)
pairs <- fread(files[1])
markers <- grep("^marker_", names(pairs), value = TRUE)
# A small frame for each fit keeps clogit from handling thousands of columns that it does not use.
one <- data.frame(pair = pairs$pair, case = pairs$case, bmi = pairs$bmi, smoking = factor(pairs$smoking))
scan <- rbindlist(lapply(markers, function(name) {
  one$marker <- pairs[[name]] / sd(pairs[[name]][one$case == 0], na.rm = TRUE)
  fit <- clogit(case ~ marker + bmi + smoking + strata(pair), one)
  list(column = name, coef = coef(fit)[[1]], se = sqrt(vcov(fit)[1, 1]))
}))
scan$q_value <- p.adjust(2 * pnorm(-abs(scan$coef / scan$se)), "BH")
fwrite(scan, files[2])
