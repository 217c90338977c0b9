# The scores pinned in tests/estimation/test_event_cohorts.py. Run with Rscript.
# Events and censoring tie at every time, and so at each horizon. There are two causes.
library(survival)

i <- 1:200
d <- data.frame(end = 1 + (7 * i) %% 11 %% 5, cause = (i * i) %% 7 %% 3, risk = (13 * i) %% 40 / 40)
for (horizon in c(3, 5)) {
  w <- rttright(Surv(end, factor(cause)) ~ 1, d, times = horizon)
  for (k in 1:2) {
    d$case <- as.numeric(d$cause == k & d$end <= horizon)
    auc <- concordance(case ~ risk, d[w > 0, ], weights = w[w > 0])$concordance
    print(c(horizon, k, weighted.mean((d$case - d$risk)^2, w), auc), digits = 10)
  }
}
