# Stores what the R package comorbidity gives for every ICD-10 code of four characters, and for 300 invented people.
# From the project's root:  Rscript tests/reference/charlson.R   (needs comorbidity)
library(comorbidity)

index <- function(data) comorbidity(data, id = "id", code = "code", map = "charlson_icd10_quan", assign0 = FALSE)
points <- function(data) score(index(data), weights = "charlson", assign0 = TRUE)
codes <- sort(as.vector(outer(LETTERS, sprintf("%03d", 0:999), paste0)))
single <- points(data.frame(id = seq_along(codes), code = codes))
groups <- index(data.frame(id = seq_along(codes), code = codes))[-1]
listed <- rowSums(groups) > 0
stopifnot(max(rowSums(groups)) == 1)
# A line for each group: its points, and its codes.
lines <- tapply(which(listed), max.col(groups[listed, ]), function(k) paste(c(single[k[1]], codes[k]), collapse = " "))
writeLines(lines, "tests/reference/charlson_groups.txt")

set.seed(1)
by_group <- split(codes[listed], max.col(groups[listed, ]))
people <- data.frame(id = rep(1:300, each = 5), code = sapply(sample(by_group, 1500, replace = TRUE), sample, 1))
writeLines(paste(points(people), tapply(people$code, people$id, paste, collapse = " ")), "tests/reference/charlson_people.txt")
