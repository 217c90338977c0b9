# The optimum pinned in tests/estimation/test_visit_covariates.py. Run from the top folder.
# Albumin and slow clotting change between visits. The effect of the second varies in time.
library(lme4)

d <- read.csv("geofpca/data/examples/pbcseq.csv")
d$slow <- d$protime > 12
d$t <- d$day / max(d$day)
m <- lmer(log(bili) ~ t * slow + albumin + age + (t | id), data = d,
          REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
print(logLik(m), digits = 12)
print(coef(summary(m)), digits = 8)
