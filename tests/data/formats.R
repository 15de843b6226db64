# Writes formats.sas7bdat, with haven 2.5: 31 January 2010, SAS's last day and an empty value, in several formats.
with_format <- function(format, values) structure(values, format.sas = format)
days <- c("DATE9", "DDMMYYS10", "E8601DA", "IS8601DA", "NLDATE", "EURDFDD", "BEST", "DAYCAT")
moments <- c("DATETIME20", "NLDATM")
frame <- data.frame(
  sapply(days, with_format, c(18293, 2936547, NA), simplify = FALSE),
  sapply(moments, with_format, c(18293 * 86400 + 37800, 0, NA), simplify = FALSE),
  code = c("007", "NA", "")
)
haven::write_sas(frame, "tests/data/formats.sas7bdat")

# Writes formats.rds and formats.RData, with a column of each of R's usual classes.
people <- data.frame(
  whole = c(1L, NA, 3L),
  number = c(1.5, NA, NaN),
  text = c("Malm\u00f6", NA, "NA"),
  factor = factor(c("z", "\u00f8", NA)),
  flag = c(TRUE, NA, FALSE),
  day = as.Date(c("9999-12-31", NA, "1600-01-01")),
  moment = as.POSIXct(c("2010-01-31 00:30:00", NA, NA), tz = "Europe/Oslo"),
  length = as.difftime(c(1, NA, 2), units = "weeks"),
  long = bit64::as.integer64(c("12345678901234567", NA, "-1"))
)
visits <- data.table::data.table(id = 1:2)
note <- "not a table"
saveRDS(people, "tests/data/formats.rds")
save(people, visits, note, file = "tests/data/formats.RData", compress = "xz")

# Writes nested.RData, with two data frames called people, and with SPSS's missing values as haven keeps them.
people <- data.frame(x = haven::labelled_spss(c(1, 2, -99, 998), c(one = 1), na_values = -99, na_range = c(990, 999)))
subset <- list(people = people[1, , drop = FALSE])
save(people, subset, file = "tests/data/nested.RData")
