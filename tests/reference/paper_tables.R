# Writes paper_tables.json: Table 1, Table 2 and the tests as R computes them, and the sets of tests/data/flchain_sets.csv.
# Run it from the repository's root: Rscript tests/reference/paper_tables.R
suppressMessages({ library(survival); library(splines); library(jsonlite) })
control <- coxph.control(eps = 1e-11, iter.max = 100, toler.chol = 1e-13)

# Each data frame has the columns set and case. `terms` is the right-hand side.
fit <- function(data, terms) {
  formula <- reformulate(c(terms, "strata(set)"), quote(Surv(rep(1, nrow(data)), case)))
  suppressWarnings(coxph(formula, data, ties = "exact", control = control))
}
analysed <- function(data, columns) {
  data <- data[complete.cases(data[columns]), ]
  share <- ave(data$case, data$set)
  data[share > 0 & share < 1, ]
}
likelihood_ratio <- function(full, reduced) {
  c(statistic = 2 * (tail(full$loglik, 1) - tail(reduced$loglik, 1)), df = sum(!is.na(coef(full))) - sum(!is.na(coef(reduced))))
}
test <- function(name, variable, result) data.frame(test = name, variable, statistic = result[[1]], df = result[[2]])

# The exposure's own columns, which are zero outside `within`.
exposure_columns <- function(x, within = TRUE) (if (is.factor(x)) model.matrix(~x)[, -1, drop = FALSE] else cbind(x)) * within
rows <- function(x, case, crude, adjusted, at, by = NA, group = NA) {
  ratios <- function(model) rbind(if (is.factor(x)) c(1, NA, NA), exp(cbind(coef(model), confint(model)))[at, , drop = FALSE])
  counts <- if (is.factor(x)) table(x, factor(case, 1:0)) else rbind(c(sum(case), sum(1 - case)))
  p <- c(if (is.factor(x)) NA, coef(summary(adjusted))[at, "Pr(>|z|)"])
  out <- data.frame(by, group, if (is.factor(x)) levels(x) else NA, counts[, 1], counts[, 2], ratios(crude), ratios(adjusted), p, row.names = NULL)
  setNames(out, c("by", "group", "level", "cases", "controls", "crude_ratio", "crude_lower", "crude_upper", "ratio", "lower", "upper", "p_value"))
}

# The exposure is the column x of the data, and `name` is what the study calls it. `covariates` are columns too.
study <- function(data, name, covariates, score = NULL, subgroups = NULL, subtypes = NULL, timed = FALSE) {
  data$score <- score
  for (subtype in subtypes) data[[paste0("of_set_", subtype)]] <- data[[subtype]][data$case == 1][match(data$set, data$set[data$case == 1])]
  d <- analysed(data, c("x", covariates))
  at <- seq_len(ncol(exposure_columns(d$x)))
  main <- fit(d, c("x", covariates))
  table <- rows(d$x, d$case, fit(d, "x"), main, at)
  tests <- NULL
  for (term in c("x", covariates)) if (is.factor(d[[term]])) {
    tests <- rbind(tests, test("joint", if (term == "x") name else term, likelihood_ratio(main, fit(d, setdiff(c("x", covariates), term)))))
  }
  if (!is.null(score)) tests <- rbind(tests, test("trend", name, c(coef(summary(fit(d, c("score", covariates))))["score", "z"]^2, 1)))
  if (timed) {
    d$by_time <- exposure_columns(d$x, d$time / 1000)
    tests <- rbind(tests, test("proportional hazards", name, likelihood_ratio(fit(d, c("x", covariates, "by_time")), main)))
  }
  for (by in subgroups) {
    g <- analysed(data, c("x", covariates, by))
    g$group <- factor(g[[by]])
    g$within <- do.call(cbind, lapply(levels(g$group), function(level) exposure_columns(g$x, g$group == level)))
    colnames(g$within) <- seq_len(ncol(g$within))
    others <- c("group", setdiff(covariates, by))
    adjusted <- fit(g, c("within", others))
    for (k in seq_len(nlevels(g$group))) {
      inside <- as.integer(g$group) == k
      table <- rbind(table, rows(g$x[inside], g$case[inside], fit(g, c("within", "group")), adjusted, at + (k - 1) * length(at), by, levels(g$group)[k]))
    }
    tests <- rbind(tests, test("interaction", by, likelihood_ratio(adjusted, fit(g, c("x", others)))))
  }
  for (by in subtypes) {
    s <- d[!is.na(d[[paste0("of_set_", by)]]), ]
    s$subtype <- factor(s[[paste0("of_set_", by)]])
    separate <- list()
    for (level in levels(s$subtype)) {
      part <- s[s$subtype == level, ]
      separate[[level]] <- fit(part, c("x", covariates))
      table <- rbind(table, rows(part$x, part$case, fit(part, "x"), separate[[level]], at, by, level))
    }
    own <- model.matrix(reformulate(covariates), s)[, -1, drop = FALSE]
    s$own <- do.call(cbind, lapply(levels(s$subtype), function(level) own * (s$subtype == level)))
    statistic <- 2 * (sum(sapply(separate, function(one) one$loglik[2])) - fit(s, c("x", "own"))$loglik[2])
    tests <- rbind(tests, test("heterogeneity", by, c(statistic, (length(separate) - 1) * length(at))))
  }
  list(table2 = table, tests = tests)
}
quantile_groups <- function(x, reference, n) cut(x, c(-Inf, quantile(reference, seq_len(n - 1) / n, na.rm = TRUE), Inf), paste0("Q", 1:n), right = FALSE)
medians <- function(x, groups, is_control) tapply(x[is_control], groups[is_control], median)[as.character(groups)]
answers <- list()

bdendo <- transform(read.csv("tests/data/bdendo.csv", na.strings = "", stringsAsFactors = TRUE), case = d)
answers$bdendo_dose <- study(transform(bdendo, x = factor(cest)), "cest", c("gall", "ob"), bdendo$cest, "hyp")
answers$bdendo_use <- study(transform(bdendo, x = est), "est", "gall", NULL, c("gall", "hyp"), "hyp")
positive <- with(bdendo, duration[case == 0 & duration > 0])
months <- factor(ifelse(bdendo$duration == 0, "0", as.character(quantile_groups(bdendo$duration, positive, 3))))
answers$bdendo_months <- study(transform(bdendo, x = months), "duration", "gall", medians(bdendo$duration, months, bdendo$case == 0))
answers$bdendo_where <- study(transform(bdendo, x = months)[bdendo$age < 78, ], "duration", "gall", as.integer(months)[bdendo$age < 78])
obesity <- factor(ifelse(is.na(bdendo$ob), "unknown", as.character(bdendo$ob)), c("No", "Yes", "unknown"))
answers$bdendo_empty <- study(transform(bdendo, x = obesity), "ob", "est")

infert <- read.csv("tests/data/infert.csv")
answers$infert <- study(transform(infert, set = stratum, x = factor(spontaneous)), "spontaneous", "induced", infert$spontaneous)
infert$older <- as.integer(infert$age >= 31)
answers$infert_pooled <- study(transform(infert, set = pooled.stratum, x = spontaneous), "spontaneous", "induced", NULL, "older")

# Two controls for each death in flchain, of the same sex and still followed on that day.
cohort <- subset(read.csv("configs/data/flchain.csv", na.strings = ""), futime > 0)
set.seed(20)
deaths <- which(cohort$death == 1)
sets <- do.call(rbind, lapply(seq_along(deaths), function(k) {
  pool <- setdiff(which(cohort$futime >= cohort$futime[deaths[k]] & cohort$sex == cohort$sex[deaths[k]]), deaths[k])
  data.frame(set = k, id = cohort$id[c(deaths[k], pool[sample.int(length(pool), 2)])], case = c(1, 0, 0))
}))
write.csv(sets, "tests/data/flchain_sets.csv", row.names = FALSE, quote = FALSE)
f <- cbind(sets, cohort[match(sets$id, cohort$id), -1])
f$time <- rep(f$futime[f$case == 1], each = 3)
f$flc <- f$kappa + f$lambda
f$cause <- ifelse(f$chapter %in% c("Circulatory", "Neoplasms"), f$chapter, "Other")
f$age_band <- cut(f$age, c(-Inf, 70, Inf), c("[-inf, 70)", "[70, inf)"), right = FALSE)
is_control <- f$case == 0
quartile <- quantile_groups(f$flc, f$flc[is_control], 4)
answers$flchain_quartiles <- study(transform(f, x = quartile), "flc", c("age", "creatinine"), medians(f$flc, quartile, is_control), "sex", "cause", TRUE)
answers$flchain_sd <- study(transform(f, x = log(flc) / sd(log(flc[is_control]))), "flc", "age", NULL, c("age_band", "mgus"), "cause", TRUE)
answers$flchain_log2 <- study(transform(f, x = log2(kappa)), "kappa", "age", timed = TRUE)
tertile <- quantile_groups(f$flc, f$flc[!is_control], 3)
answers$flchain_cases <- study(transform(f, x = relevel(tertile, "Q2")), "flc", "age", as.integer(tertile), timed = TRUE)
cuts <- quantile(f$flc[is_control], 1:3 / 4, names = FALSE)
answers$flchain_cut_points <- cuts
whole <- transform(cohort, x = cut(kappa + lambda, c(-Inf, cuts, Inf), right = FALSE))
answers$flchain_cohort <- unname(coef(coxph(Surv(futime, death) ~ x + age + creatinine + strata(sex), whole, ties = "breslow", control = control)))

knots <- quantile(f$kappa[f$case == 1], 0:3 / 3)
f$curve <- ns(f$kappa, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
f$curve_by_time <- f$curve * f$time / 1000
f$curve_in_men <- f$curve * (f$sex == "M")
spline <- fit(f, c("curve", "age"))
answers$flchain_spline <- rbind(
  test("joint", "kappa", likelihood_ratio(spline, fit(f, "age"))),
  test("nonlinearity", "kappa", likelihood_ratio(spline, fit(f, c("kappa", "age")))),
  test("proportional hazards", "kappa", likelihood_ratio(fit(f, c("curve", "age", "curve_by_time")), spline)),
  test("interaction", "sex", likelihood_ratio(fit(f, c("curve", "age", "curve_in_men")), spline))
)

describe <- function(x, case) {
  of <- function(v) c(n = length(v), mean = mean(v), sd = sd(v), setNames(quantile(v, c(0.5, 0.25, 0.75)), c("median", "q1", "q3")))
  cases <- of(na.omit(x[case == 1]))
  controls <- of(na.omit(x[case == 0]))
  smd <- (cases[["mean"]] - controls[["mean"]]) / sqrt((cases[["sd"]]^2 + controls[["sd"]]^2) / 2)
  data.frame(statistic = names(cases), cases, controls, smd, row.names = NULL)
}
p <- prop.table(table(quartile, f$case), 2)
answers$flchain_table1 <- list(
  age = describe(f$age, f$case), creatinine = describe(f$creatinine, f$case),
  flc = data.frame(level = rownames(p), cases = 100 * p[, "1"], controls = 100 * p[, "0"],
                   smd = (p[, "1"] - p[, "0"]) / sqrt(rowSums(p * (1 - p)) / 2), row.names = NULL)
)

# A case-cohort fit has no likelihood, so its tests are Wald's.
nwtco <- transform(read.csv("tests/data/nwtco.csv"), stage = factor(stage), unfavourable = histol - 1, years = age / 12)
sample <- subset(nwtco, rel == 1 | in.subcohort %in% c(1, TRUE, "TRUE"))
lin_ying <- function(terms) {
  cch(reformulate(terms, quote(Surv(edrel, rel))), sample, ~as.logical(in.subcohort), ~seqno, cohort.size = nrow(nwtco), method = "LinYing")
}
wald <- function(model, at) c(coef(model)[at] %*% solve(vcov(model)[at, at], coef(model)[at]), length(at))
sample$score <- as.integer(sample$stage)
answers$nwtco <- rbind(
  test("joint", "stage", wald(lin_ying(c("stage", "unfavourable", "years")), 1:3)),
  test("trend", "stage", wald(lin_ying(c("score", "unfavourable", "years")), 1)),
  test("interaction", "unfavourable", wald(lin_ying(c("stage", "unfavourable", "years", "stage:unfavourable")), 6:8))
)
answers$nwtco_crude <- unname(exp(coef(lin_ying("stage"))))
write_json(answers, "tests/reference/paper_tables.json", digits = 12, na = "null", dataframe = "values")
