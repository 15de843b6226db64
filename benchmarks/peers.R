# Times one R function on one file, and prints its seconds and coefficients as JSON. Reading the file is not timed.
#   Rscript peers.R ccwc|coxph|clogit|clogistic FILE REPEATS
suppressPackageStartupMessages({ library(survival); library(Epi) })
arguments <- commandArgs(trailingOnly = TRUE)
data <- data.table::fread(arguments[2], data.table = FALSE)
terms <- paste0("x", 1:10, collapse = " + ")
model <- function(template) as.formula(sprintf(template, terms), env = globalenv())

work <- switch(arguments[1],
  ccwc = function() suppressWarnings(
    ccwc(entry, exit, event, controls = 5, match = list(sex, region), data = data, silent = TRUE)),
  coxph = function() coxph(model("Surv(entry, exit, event) ~ %s + strata(sex, region)"), data, ties = "breslow"),
  clogit = function() clogit(model("is_case ~ %s + strata(set_id)"), data),
  clogistic = function() clogistic(model("is_case ~ %s"), strata = set_id, data = data)
)
seconds <- numeric()
for (k in seq_len(as.integer(arguments[3]))) seconds[k] <- system.time(result <- work())[["elapsed"]]
cat(jsonlite::toJSON(digits = NA, auto_unbox = TRUE, list(
  seconds = median(seconds),
  coef = I(if (is.data.frame(result)) numeric() else unname(coef(result))),
  versions = sprintf("R %s, survival %s, Epi %s", getRversion(), packageVersion("survival"), packageVersion("Epi"))
)))
