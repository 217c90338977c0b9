# The optimum pinned in tests/estimation/test_outcomes.py. Run from the top folder with Rscript.
# A reduced-rank effect on a block-diagonal basis, with a dispersion for each outcome.
library(glmmTMB)

p <- read.csv("geofpca/data/examples/pbcseq.csv")
t <- rep(p$day / max(p$day), 2)
d <- data.frame(id = p$id, outcome = rep(c("log_bili", "albumin"), each = nrow(p)))
d$y <- c(log(p$bili), p$albumin)
first <- d$outcome == "log_bili"
d$Z <- cbind(first * cbind(1, t, t^2), (!first) * cbind(1, t))
m <- glmmTMB(y ~ 0 + Z + rr(0 + Z | id, d = 3), dispformula = ~ 0 + outcome, data = d,
             control = glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000)))

print(logLik(m), digits = 12)
print(tapply(predict(m, type = "disp")^2, d$outcome, mean), digits = 8)
print(VarCorr(m)$cond$id[c(1, 4), c(1, 4)], digits = 8)
