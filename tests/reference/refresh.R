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

# The designs that sample otherwise.
just <- function(coef, covariance) list(coef = I(unname(coef)), covariance = unname(as.matrix(covariance)))
sampled <- nwtco[nwtco$rel == 1 | nwtco$in.subcohort, ]
case_cohort <- function(method, data = sampled, times = "Surv(edrel, rel)") {
  stratified <- grepl("Borgan", method)
  fit <- cch(as.formula(paste(times, "~ factor(stage) + factor(histol) + age")), data, subcoh = ~in.subcohort, id = ~seqno,
             stratum = if (stratified) ~instit, cohort.size = if (stratified) table(nwtco$instit) else nrow(nwtco),
             method = method)
  just(coef(fit), fit$var)
}
methods <- c(prentice = "Prentice", `self-prentice` = "SelfPrentice", `lin-ying` = "LinYing",
             `borgan-i` = "I.Borgan", `borgan-ii` = "II.Borgan")
# The model's terms come last. With a cluster, the variance is the plain sandwich.
linear <- function(formula, family, data, terms, cluster = NULL) {
  fit <- glm(formula, family, data, control = glm.control(1e-14, 100))
  covariance <- vcov(fit)
  if (!is.null(cluster)) {
    scores <- rowsum(model.matrix(fit) * residuals(fit, "response"), cluster)
    covariance <- covariance %*% crossprod(scores) %*% covariance
  }
  own <- tail(seq_along(coef(fit)), terms)
  c(just(coef(fit)[own], covariance[own, own]), log_likelihood = as.numeric(logLik(fit)))
}
case_base <- rbind(transform(nwtco[nwtco$rel == 1, ], y = 1), transform(nwtco[nwtco$in.subcohort, ], y = 0))
pbcseq$w <- 1 + pbcseq$id %% 7 / 3
nwtco$w <- 1 + nwtco$seqno %% 3
weighted <- function(formula, data) lapply(c(breslow = "breslow", efron = "efron"), function(ties) {
  fit <- do.call(coxph, list(formula, data, weights = data$w, ties = ties, control = tight))
  c(just(coef(fit), vcov(fit)), log_likelihood = fit$loglik[2])
})
# The hazard from one day to another, for one profile.
breslow <- function(histol, from, to) {
  fit <- coxph(Surv(edrel, rel) ~ histol + age + strata(study), nwtco, ties = "breslow", control = tight)
  curve <- survfit(fit, data.frame(histol = histol, age = 24, study = 4), ctype = 1, start.time = from + 0.5)
  at <- max(which(curve$time <= to))
  list(hazard = curve$cumhaz[at], se = curve$std.err[at])
}
profile_limits <- function(sets) {
  at <- function(b) clogit(as.formula(paste("case ~ induced + offset(b * spontaneous) + strata(", sets, ")")),
                           transform(infert, b = b), method = "exact", control = tight)$loglik[2]
  top <- clogit(as.formula(paste("case ~ spontaneous + induced + strata(", sets, ")")), infert, method = "exact",
                control = tight)
  end <- function(side) uniroot(function(b) 2 * (top$loglik[2] - at(b)) - qchisq(0.95, 1),
                                sort(coef(top)[1] + c(0, 2 * side)), tol = 1e-12)$root
  list(limits = c(end(-1), end(1)), p_value = pchisq(2 * (top$loglik[2] - at(0)), 1, lower.tail = FALSE))
}

# The classical tables.
cells <- xtabs(~ I(histol == 1) + I(rel == 0) + stage, nwtco)
stratified <- function(cells) {
  usual <- mantelhaen.test(cells, correct = FALSE)
  exact <- mantelhaen.test(cells, exact = TRUE, conf.level = 0.9)
  list(cells = matrix(cells, 4), estimate = unname(usual$estimate), limits = c(usual$conf.int),
       statistic = unname(usual$statistic), p_value = usual$p.value,
       conditional = unname(exact$estimate), exact_limits = c(exact$conf.int))
}
ranked <- function(fit) list(statistic = fit$chisq, expected = rowSums(as.matrix(fit$exp)))
days <- function(years) as.numeric(as.Date(paste0(years, "-01-01")))
lexis <- pyears(Surv(dox - doe, chd) ~ job + tcut(doe - dob, c(40, 50, 60, 65) * 365.25) + tcut(doe, days(c(1960, 1970, 1975, 1990))),
                diet)
in_order <- function(cells) c(aperm(cells))
# A table of rates that is made up, on bands other than those above.
made_up <- expand.grid(age = c(0, 45, 55, 62), period = c(1950, 1968, 1977), job = levels(diet$job))
made_up$rate <- with(made_up, (age + 5) * (2000 - period) * as.integer(job) / 1e6)
reference <- array(made_up$rate / 365.25, c(4, 3, 3), lapply(made_up[1:3], function(own) as.character(unique(own))))
attributes(reference)[c("type", "cutpoints", "class")] <-
  list(c(2, 2, 1), list(c(0, 45, 55, 62) * 365.25, days(c(1950, 1968, 1977)), NULL), "ratetable")
expected <- pyears(Surv(dox - doe, chd) ~ tcut(doe - dob, c(0, 50, 100) * 365.25), diet, ratetable = reference,
                   rmap = list(age = doe - dob, period = doe, job = job))
by_age <- pyears(Surv(futime / 365.25, death) ~ sex + tcut(age, c(50, 70, 80, 110)), flchain, scale = 1)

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
  case_cohort = lapply(methods, case_cohort),
  case_cohort_late = lapply(methods, case_cohort, transform(sampled, late = floor(edrel * (seqno %% 3) / 4)), "Surv(late, edrel, rel)"),
  case_base = linear(y ~ factor(stage) + age, binomial, case_base, 4, case_base$seqno),
  log_linear = linear(rel ~ factor(stage) + age, poisson, nwtco, 4, nwtco$seqno),
  logistic = linear(rel ~ factor(stage) + age, binomial, nwtco, 4),
  logistic_strata = linear(rel ~ interaction(study, instit) + factor(stage) + age, binomial, nwtco, 4),
  logistic_offset = linear(case ~ factor(stratum) + spontaneous + offset(induced), binomial, infert, 1),
  poisson = linear(death ~ sex + log(bili) + age + offset(log(tstop - tstart)), poisson, pbcseq, 2),
  weighted_spells = weighted(Surv(tstart, tstop, death) ~ log(bili) + age + strata(sex) + cluster(id), pbcseq),
  weighted_ties = weighted(Surv(edrel %/% 100 + 1, rel) ~ histol + age + cluster(seqno %/% 4), nwtco),
  weighted_whole = weighted(Surv(edrel %/% 100 + 1, rel) ~ histol + age, nwtco),
  breslow = list(breslow(1, 0, 1000), breslow(2, 200, 1000)),
  profile = lapply(c(stratum = "stratum", education = "education"), profile_limits),
  mantel_haenszel = list(nwtco = stratified(cells),
                         bdendo = stratified(xtabs(~ I(est == "No") + I(d == 0) + set, bdendo))),
  unconditional = linear(rel ~ factor(stage) + histol, binomial, nwtco, 1),
  trend = c(linear(rel ~ stage, binomial, nwtco, 1),
            statistic = unname(prop.trend.test(table(nwtco$stage[nwtco$rel == 1]), table(nwtco$stage))$statistic)),
  log_rank = list(
    stages = ranked(survdiff(Surv(edrel, rel) ~ stage, nwtco)),
    strata = ranked(survdiff(Surv(edrel, rel) ~ stage + strata(histol), nwtco)),
    from_zero = ranked(survdiff(Surv(futime, death) ~ sex, survival::flchain)),
    late = coxph(Surv(start, stop, event) ~ transplant + strata(surgery), heart, ties = "exact")$score),
  pyears = list(events = in_order(lexis$event), years = in_order(lexis$pyears), off_table = lexis$offtable,
                rates = made_up, expected = c(expected$expected),
                flchain = list(events = in_order(by_age$event), years = in_order(by_age$pyears))),
  diet_one_caliper = conditional(case ~ energy + job + strata(set), listed(diet, c(dob = 731))),
  diet_two_calipers = conditional(
    case ~ energy + job + strata(set), listed(diet[!is.na(diet$height), ], c(dob = 1826, height = 5.08)))
)
# Studies that mislead, and their right answers.
data(DMlate, package = "Epi")
diabetes <- in_tests(data.frame(id = seq_len(nrow(DMlate)), sex = DMlate$sex, round(DMlate[-1], 4)), "DMlate")
diabetes <- diabetes[diabetes$dox > diabetes$dodm, ]
on_insulin <- tmerge(diabetes, diabetes, id = id, tstart = dodm, tstop = dox, died = event(dox, !is.na(dodth)),
                     insulin = tdc(doins))
invisible(in_tests(rotterdam[c("pid", "age", "nodes", "hormon", "rtime", "recur", "dtime", "death")], "rotterdam"))
estimates_of <- function(fit) just(coef(fit), vcov(fit))
# The assay fails for three in ten of one stratum: first for its non-cases only, and then for its cases too.
failed <- nwtco$instit == 2 & nwtco$seqno %% 10 < 3
measured <- nwtco[(nwtco$rel == 1 | nwtco$in.subcohort) & !failed, ]
measured$weight <- (table(nwtco$instit, nwtco$rel) / table(measured$instit, measured$rel))[
  cbind(measured$instit, measured$rel + 1)]
answers$misleading <- list(
  insulin = estimates_of(coxph(Surv(round(tstart - dobth, 4), round(tstop - dobth, 4), died) ~ insulin, on_insulin,
                               ties = "breslow")),
  failed_non_cases = case_cohort("II.Borgan", sampled[sampled$rel == 1 | !(sampled$seqno %in% nwtco$seqno[failed]), ]),
  failed = estimates_of(coxph(Surv(edrel, rel) ~ factor(stage) + factor(histol) + age, measured, weights = weight)),
  robust = estimates_of(coxph(Surv(edrel, rel) ~ factor(histol) + age, nwtco, ties = "breslow", robust = TRUE))
)
# Values that change continuously: by tt() in each risk set, and in bands by Lexis and tmerge.
breslow_fit <- function(formula, data, ...) estimates_of(do.call(coxph, list(formula, data, ties = "breslow", control = tight, ...)))
# Whole numbers of 1/10,000 year make every comparison exact.
units <- transform(diabetes, born = round(dobth * 1e4), start = round(dodm * 1e4), stop = round(dox * 1e4),
                   insulin = round(doins * 1e4), died = !is.na(dodth))
units <- units[units$id <= 2500, ]
years_on <- function(x, t, ...) ifelse(is.na(x), 0, pmax(t - x, 0)) / 1e4
lives <- Epi::Lexis(entry = list(period = start, age = start - born, followed = 0 * start), exit = list(period = stop),
                    exit.status = died, data = units[c("id", "sex", "start", "stop", "born", "insulin", "died")], notes = FALSE)
# A band is closed on the left, and an interval of follow-up on the right, so each cut comes half a unit early.
lives <- Epi::splitLexis(lives, c(60, 70, 80) * 1e4 - 0.5, "age")
lives <- Epi::splitLexis(lives, c(2, 5) * 1e4 - 0.5, "followed")
lives <- as.data.frame(Epi::splitLexis(lives, 2005 * 1e4 - 0.5, "period"))
lives <- transform(lives, age_band = factor(findInterval(age + lex.dur, c(60, 70, 80) * 1e4)), died = as.logical(lex.Xst),
                   time_band = factor(findInterval(followed + lex.dur, c(2, 5) * 1e4)), late = period + lex.dur >= 2005e4)
treated <- tmerge(units[c("id", "sex", "born")], transform(units, ended = died), id = id, tstart = start, tstop = stop,
                  died = event(stop, ended), begun = tdc(insulin), one = tdc(insulin + 1e4 - 0.5), three = tdc(insulin + 3e4 - 0.5),
                  old = tdc(born + 66e4 - 0.5))
treated$use <- with(treated, factor(begun + one + three))
# Each visit with jaundice covers 200 days, in which its bilirubin is spread evenly.
days_of <- split(high, high$id)
at_visits <- function(measure) function(x, t, ...) mapply(function(id, t) {
  own <- days_of[[as.character(id)]]
  if (is.null(own)) 0 else measure(own$day, own$bili, t)
}, x, t)
covered_days <- function(day, bili, t) sum(pmax(pmin(day + 200, c(day[-1], Inf), t) - day, 0))
spread <- function(day, bili, t) sum(bili * pmax(pmin(day + 200, t - 30) - pmax(day, t - 1000), 0) / 200)
answers$continuous <- list(
  years_on_insulin = breslow_fit(Surv(start, stop, died) ~ tt(insulin) + tt(born) + sex,
                                 transform(units, insulin = ifelse(is.na(insulin), 1e9, insulin)),
                                 tt = list(years_on, function(x, t, ...) log((t - x) / 1e4))),
  bands = breslow_fit(Surv(followed, followed + lex.dur, died) ~ age_band + late + sex, lives),
  time_bands = breslow_fit(Surv(age, age + lex.dur, died) ~ time_band + sex, lives),
  years_by_age = I(as.vector(tapply(lives$lex.dur, lives$age_band, sum)) / 1e4),
  insulin_bands = breslow_fit(Surv(tstart - born, tstop - born, died) ~ use + sex, treated),
  eligible = breslow_fit(Surv(tstart, tstop, died) ~ sex + one, treated[treated$old == 1 & treated$begun == 1, ]),
  jaundice = breslow_fit(Surv(tstop, death) ~ tt(id) + tt(same) + age, transform(patients, same = id),
                         tt = list(at_visits(covered_days), at_visits(spread)))
)
writeLines(jsonlite::toJSON(answers, auto_unbox = TRUE, digits = NA, pretty = TRUE), "tests/reference/answers.json")
