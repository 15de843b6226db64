# Exports the real data sets that the tests use, and stores R's answers for them in answers.json.
# From the project's root:  Rscript tests/reference/refresh.R   (needs survival, Epi and jsonlite)
suppressPackageStartupMessages({ library(survival); library(splines) })

export <- function(data, path) {
  write.csv(data, path, row.names = FALSE, na = "", quote = FALSE)
  # The answers are those for the file, which holds 15 digits.
  read.csv(path, na.strings = "", stringsAsFactors = TRUE)
}
in_tests <- function(data, name) export(data, sprintf("tests/data/%s.csv", name))

data(bdendo, diet, package = "Epi")
flchain <- export(cbind(id = seq_len(nrow(survival::flchain)), survival::flchain), "configs/data/flchain.csv")
infert <- in_tests(datasets::infert, "infert")
bdendo <- in_tests(bdendo, "bdendo")
heart <- in_tests(survival::heart, "heart")
nwtco <- in_tests(survival::nwtco, "nwtco")
diet <- in_tests(diet[c("id", "doe", "dox", "dob", "job", "energy", "height", "weight", "chd")], "diet")
visits <- survival::pbcseq
first <- visits[!duplicated(visits$id), ]
spells <- tmerge(first[c("id", "age", "sex")], first, id = id, death = event(futime, status == 2))
spells <- tmerge(spells, visits, id = id, bili = tdc(day, bili), albumin = tdc(day, albumin))
pbcseq <- in_tests(transform(as.data.frame(spells), death = as.integer(death)), "pbcseq")

tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
answer <- function(fit) list(
  coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), covariance = unname(vcov(fit)),
  null_log_likelihood = fit$loglik[1], log_likelihood = fit$loglik[2],
  wald = unname(fit$wald.test), score = fit$score, cases = fit$nevent
)
conditional <- function(formula, data) answer(clogit(formula, data, method = "exact", control = tight))
both_ties <- function(formula, data) lapply(
  c(breslow = "breslow", efron = "efron"),
  function(ties) answer(coxph(formula, data, ties = ties, control = tight))
)

flchain <- transform(flchain, exit_age = age + futime / 365.25, flc = kappa + lambda)[flchain$futime > 0, ]
knots <- quantile(flchain$flc[flchain$death == 1], 0:3 / 3, names = FALSE)
cardinal <- function(x) sapply(2:4, function(k) splinefun(knots, 1:4 == k, method = "natural")(x))
for (name in c("doe", "dox", "dob")) diet[[name]] <- as.numeric(as.Date(diet[[name]]))

# Every risk set within the calipers, listed in full.
listed <- function(data, calipers) do.call(rbind, lapply(which(data$chd == 1), function(case) {
  near <- Reduce(`&`, Map(function(name, width) abs(data[[name]] - data[[name]][case]) <= width + 1e-9,
                          names(calipers), calipers))
  members <- which(near & data$doe < data$dox[case] & data$dox[case] <= data$dox)
  cbind(data[members, ], set = case, case = members == case)
}))

# Time-varying covariates as tmerge makes them from dated records. The tests start from the records themselves.
patients <- aggregate(cbind(tstop, death) ~ id + age + sex, pbcseq, max)
followed <- tmerge(patients[c("id", "age", "sex")], patients, id = id, death = event(tstop, death))
tests <- setNames(pbcseq[c("id", "tstart", "bili", "albumin")], c("id", "day", "bili", "albumin"))
high <- tests[tests$bili > 3, ]
over_time <- tmerge(followed, tests, id = id, bili = tdc(day, bili), lagged = tdc(day + 180, albumin),
                    begun = cumtdc(day + 30), ended = cumtdc(day + 730))
over_time <- tmerge(over_time, high, id = id, jaundiced = tdc(day), added = cumtdc(day, bili, 0),
                    dropped = cumtdc(day + 1000, bili, 0), covered = cumtdc(day + 200), recent = cumtdc(day + 500),
                    started = cumtdc(day))
over_time$status <- with(over_time, factor((started > 0) + (started > recent) + (started > covered)))
waiting <- aggregate(cbind(stop, event) ~ id + age + year + surgery, heart, max)
grafted <- tmerge(waiting[c("id", "age", "year", "surgery")], waiting, id = id, died = event(stop, event))
grafted <- tmerge(grafted, setNames(heart[heart$transplant == 1, c("id", "start")], c("id", "day")), id = id,
                  transplant = tdc(day))

# Sets as another tool draws them. Whole years make for tied cases, and for entries at a case's very time.
set.seed(1)
years <- data.frame(id = diet$id, entry = diet$doe %/% 365, exit = diet$dox %/% 365, chd = diet$chd, job = diet$job)
drawn <- suppressWarnings(Epi::ccwc(entry, exit, chd, controls = 3, match = list(job), include = list(id),
                                    data = years, silent = TRUE))
invisible(in_tests(drawn, "ccwc"))

answers <- list(
  made_with = paste(R.version.string, "and survival", packageVersion("survival")),
  infert = conditional(case ~ spontaneous + induced + strata(stratum), infert),
  infert_by_education = conditional(case ~ spontaneous + induced + strata(education), infert),
  infert_mostly_cases = conditional(I(1 - case) ~ spontaneous + induced + age + strata(education), infert),
  infert_offset = conditional(case ~ spontaneous + offset(induced) + strata(stratum), infert),
  infert_offset_by_education = conditional(case ~ spontaneous + offset(induced) + strata(education), infert),
  infert_factors = conditional(
    case ~ relevel(factor(spontaneous), "1") + induced + induced:education + strata(stratum), infert),
  bdendo = conditional(d ~ est + gall + strata(set), bdendo),
  bdendo_interaction = conditional(d ~ est * gall + strata(set), bdendo),
  bdendo_empty_values = conditional(d ~ est + ob + duration + strata(set), bdendo),
  flchain = both_ties(Surv(age, exit_age, death) ~ log(flc) + strata(sex), flchain),
  flchain_cut = both_ties(Surv(age, exit_age, death) ~
    cut(flc, c(-Inf, 2.5, 4, Inf), right = FALSE) + sex + log(creatinine), flchain),
  flchain_spline = both_ties(Surv(age, exit_age, death) ~ cardinal(flc) + sex, flchain),
  flchain_ns = both_ties(Surv(age, exit_age, death) ~
    ns(flc, knots = knots[2:3], Boundary.knots = knots[c(1, 4)]) + sex, flchain),
  heart = both_ties(Surv(start, stop, event) ~ age + year + surgery + transplant, heart),
  heart_offset = both_ties(Surv(start, stop, event) ~ age + transplant + offset(year) + strata(surgery), heart),
  pbcseq = both_ties(Surv(tstart, tstop, death) ~ log(bili) + albumin + age + strata(sex), pbcseq),
  heart_records = both_ties(Surv(tstart, tstop, died) ~ age + year + surgery + transplant, grafted),
  heart_matched = both_ties(Surv(tstart, tstop, died) ~ age + year + strata(transplant), grafted),
  pbcseq_last = both_ties(Surv(tstart, tstop, death) ~ log(bili) + lagged + age + strata(sex), over_time),
  pbcseq_windows = both_ties(Surv(tstart, tstop, death) ~ I(begun - ended) + I(added - dropped) + status, over_time),
  pbcseq_matched = both_ties(Surv(tstart, tstop, death) ~ log(bili) + age + strata(sex, jaundiced), over_time),
  nwtco = both_ties(Surv(edrel, rel) ~ factor(stage) + factor(histol) + age + strata(study), nwtco),
  nwtco_slopes = both_ties(Surv(edrel, rel) ~ age:factor(stage) + age:factor(histol), nwtco),
  diet_calendar = both_ties(Surv(doe, dox, chd) ~ energy + job + height, diet),
  diet_age = both_ties(Surv(doe - dob, dox - dob, chd) ~ energy + job + height, diet),
  diet_follow_up = both_ties(Surv(dox - doe, chd) ~ energy + job + height, diet),
  diet_one_caliper = conditional(case ~ energy + job + strata(set), listed(diet, c(dob = 731))),
  diet_two_calipers = conditional(
    case ~ energy + job + strata(set), listed(diet[!is.na(diet$height), ], c(dob = 1826, height = 5.08)))
)
writeLines(jsonlite::toJSON(answers, auto_unbox = TRUE, digits = NA, pretty = TRUE), "tests/reference/answers.json")
