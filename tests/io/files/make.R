# Writes the files that only R can write. Run it in this folder: Rscript make.R
library(haven)
study <- data.frame(
  id = c("007", "007", "Zoë", NA),
  seen = as.Date(c("2020-01-31", "2020-03-01", NA, "1969-12-31")),
  at = as.POSIXct(c("2020-01-31 12:30", NA, NA, NA), tz = "UTC"),
  since = as.difftime(c(0, 2, NA, 1), units = "weeks"),
  pain = factor(c("none", "severe", NA, "mild"), c("none", "mild", "severe"), ordered = TRUE),
  arm = factor(c("placebo", "drug", "drug", "drug"), c("placebo", "drug")),
  grade = factor(c(0, 10, 2, 2)),
  count = c(1L, NA, 3L, 4L),
  smoker = c(TRUE, NA, FALSE, TRUE),
  weight = c(70.5, NA, 81, 64.25)
)
study$scaled <- scale(c(1, 2, 3, 2))
study$mood <- labelled_spss(c(3, 1, 9, 2), c(low = 1, fair = 2, good = 3, refused = 9), na_values = 9)
saveRDS(study, "study.rds")
saveRDS(tibble::as_tibble(study), "tibble.rds", compress = "xz", version = 2)
other <- data.frame(x = 1:2)
note <- "not a table"
save(study, note, file = "study.RData", compress = "bzip2")
save(study, other, file = "two.RData")
saveRDS(1:3, "vector.rds")
write_sas(study[c("id", "seen", "weight")], "study.sas7bdat")
small <- data.frame(y = c(1, 3, 2), arm = addNA(factor(c("a", NA, "b"))))
double <- function(x) 2 * x
save(double, small, file = "workspace.RData")
saveRDS(cbind(small, data.frame(y = 7:9)), "twice.rds")
