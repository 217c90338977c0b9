# The optimum pinned in tests/test_extensions.py. Run from the top folder with Rscript.
# A full-rank model with an unpenalised joint mean is a linear mixed model.
library(lme4)

d <- read.csv("geofpca/data/examples/pbcseq.csv")
d$t <- d$day / max(d$day)
d$X <- splines::splineDesign(c(0, 0, 0, 0, 0.5, 1, 1, 1, 1), d$t)
d$male <- as.numeric(d$sex == "m")
m <- lmer(log(bili) ~ 0 + X + X:trt + age + male + (t + I(t^2) | id), data = d,
          REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
print(logLik(m), digits = 12)
print(fixef(m)[c("age", "male")], digits = 8)
