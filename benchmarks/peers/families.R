# Usage: Rscript families.R FAMILY < visits.csv. Prints the seconds and two eigenvalues.
suppressMessages(library(glmmTMB))
d <- read.csv(file("stdin"))
cubic <- function(t) splines::splineDesign(rep(0:1, each = 4), t)
control <- glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000), parallel = 1)
seconds <- system.time({
  d$X <- cubic(d$time)
  m <- glmmTMB(value ~ splines::bs(time, 6) + rr(0 + X | subject, d = 2), d,
               family = commandArgs(trailingOnly = TRUE)[1], control = control, se = FALSE)
})[["elapsed"]]
grid <- cubic((1:200 - 0.5) / 200)
values <- eigen(grid %*% VarCorr(m)$cond$subject %*% t(grid) / 200, symmetric = TRUE)$values
write.csv(data.frame(seconds, first = values[1], second = values[2]), row.names = FALSE)
