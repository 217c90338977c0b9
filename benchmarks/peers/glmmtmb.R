# Usage: Rscript glmmtmb.R visits.csv M r. Prints JSON: seconds, log-likelihood and covariance.
suppressMessages(library(glmmTMB))
args <- commandArgs(trailingOnly = TRUE)
d <- read.csv(args[1])
knots <- c(0, 0, 0, seq(0, 1, length.out = as.integer(args[2]) - 2), 1, 1, 1)
formula <- as.formula(sprintf("value ~ 0 + rr(0 + X | subject, d = %s)", args[3]))
control <- glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000), parallel = 1)
seconds <- min(replicate(3, system.time({
  d$X <- splines::splineDesign(knots, d$time)
  m <<- glmmTMB(formula, data = d, control = control)
})[["elapsed"]]))
grid <- splines::splineDesign(knots, seq(0, 1, length.out = 51))
covariance <- grid %*% VarCorr(m)$cond$subject %*% t(grid)
cat(sprintf('{"seconds": %f, "log_likelihood": %.6f, "covariance": [%s]}\n',
            seconds, -m$fit$objective, paste(covariance, collapse = ",")))
