# Usage: Rscript glmmtmb.R visits.csv M r. Prints seconds and the log-likelihood, for a zero mean.
suppressMessages(library(glmmTMB))
args <- commandArgs(trailingOnly = TRUE)
d <- read.csv(args[1])
M <- as.integer(args[2])
formula <- as.formula(sprintf("y ~ 0 + rr(0 + X | id, d = %s)", args[3]))
control <- glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000), parallel = 1)
seconds <- system.time({
  d$X <- splines::splineDesign(c(0, 0, 0, seq(0, 1, length.out = M - 2), 1, 1, 1), d$time)
  m <- glmmTMB(formula, data = d, control = control)
})[["elapsed"]]
cat(seconds, format(-m$fit$objective, digits = 12), "\n")
