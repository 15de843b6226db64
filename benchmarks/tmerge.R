# Analyses the simulated registry's cohort with tmerge and coxph, and prints the seconds and coefficients as JSON.
# Reading the files is not timed. To give tmerge less work, statin dispensings are first joined into episodes.
#   Rscript tmerge.R FOLDER REPEATS
suppressPackageStartupMessages({ library(survival); library(data.table) })
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) fread(file.path(arguments[1], paste0(name, ".csv")))
people <- read("people"); diagnoses <- read("diagnoses"); dispensings <- read("dispensings")

analyse <- function() {
  strokes <- diagnoses[startsWith(icd10, "I63") | icd10 == "I64", .(stroke = min(admitted)), pid]
  cohort <- merge(people, strokes, by = "pid", all.x = TRUE)
  cohort[, `:=`(entry = registered + 365, exit = pmin(died, emigrated, stroke, as.integer(as.Date("2021-12-31")), na.rm = TRUE))]
  cohort <- cohort[entry < exit][, case := as.integer(!is.na(stroke) & stroke == exit)]
  drugs <- function(prefix) dispensings[startsWith(atc, prefix) & pid %in% cohort$pid][order(pid, dispensed)]
  statins <- drugs("C10AA")
  # Lists the days on which the status changes by one level: up when an episode begins, and down when it ends.
  episodes <- function(beyond) {
    statins[, until := cummax(dispensed + supply + beyond), pid]
    statins[, episode := cumsum(pid != shift(pid, fill = -1L) | dispensed > shift(until, fill = 0L))]
    spans <- statins[, .(from = min(dispensed), to = max(until)), .(pid, episode)]
    rbind(spans[, .(pid, day = from, on = 1L)], spans[, .(pid, day = to, on = 0L)])
  }
  first <- function(records) records[, .(day = min(dispensed)), pid]
  nsaids <- drugs("M01A")
  nsaids <- rbind(nsaids[, .(pid, day = dispensed, step = 1L)], nsaids[, .(pid, day = dispensed + 365L, step = -1L)])
  nsaids <- nsaids[, .(step = sum(step)), keyby = .(pid, day)][, .(pid, day, count = cumsum(step))]

  pieces <- tmerge(as.data.frame(cohort[, .(pid, dob, sex, region, smoker)]), cohort, id = pid,
                   tstart = entry, tstop = exit, case = event(exit, case))
  pieces <- tmerge(pieces, first(statins), id = pid, ever = tdc(day))
  pieces <- tmerge(pieces, episodes(30L + 365L), id = pid, lately = tdc(day, on, 0L))
  pieces <- tmerge(pieces, episodes(30L), id = pid, current = tdc(day, on, 0L))
  pieces <- tmerge(pieces, first(drugs("A10")), id = pid, diabetes = tdc(day))
  pieces <- tmerge(pieces, nsaids, id = pid, nsaids = tdc(day, count, 0L))
  coxph(Surv(tstart - dob, tstop - dob, case) ~ factor(ever + lately + current) + diabetes + nsaids + smoker +
          strata(sex, region), pieces, ties = "breslow")
}
seconds <- numeric()
for (k in seq_len(as.integer(arguments[2]))) seconds[k] <- system.time(fit <- analyse())[["elapsed"]]
cat(jsonlite::toJSON(digits = NA, auto_unbox = TRUE, list(seconds = median(seconds), coef = unname(coef(fit)))))
