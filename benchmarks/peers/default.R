# Fits the seen rows of a CSV (id, time, y, hidden) with one package, and prints as JSON its time
# and its error on the hidden rows. All have a spline mean.
args <- commandArgs(TRUE)
suppressMessages({library(splines); library(args[1], character.only = TRUE)})
all <- read.csv(args[2])
all$t <- (all$time - min(all$time)) / diff(range(all$time))
all$id <- factor(all$id)
all$X <- ns(all$t, df = min(5, length(unique(all$t)) - 1))
all[paste0("b", 1:4)] <- as.data.frame(unclass(bs(all$t, df = 4, intercept = TRUE)))
seen <- all[all$hidden == 0, ]
hidden <- all[all$hidden == 1, ]

seconds <- system.time(fit <- suppressMessages(suppressWarnings(switch(args[1],
  lme4 = lmer(y ~ X + (t | id), seen),
  mgcv = bam(y ~ s(t, k = 6) + s(t, id, bs = "fs", k = 4, m = 1), data = seen, discrete = TRUE),
  glmmTMB = glmmTMB(y ~ X + rr(0 + b1 + b2 + b3 + b4 | id, d = 3), seen)
))))[["elapsed"]]
error <- sqrt(mean((hidden$y - suppressWarnings(predict(fit, hidden)))^2))
cat(sprintf('{"seconds": %f, "error": %g}\n', seconds, error))
