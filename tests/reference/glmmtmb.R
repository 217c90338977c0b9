# The optima pinned in tests/test_reference.py. Run from the top folder with Rscript.
# A reduced-rank random effect on the B-spline columns is the same model as ours.
library(glmmTMB)

d <- read.csv("geofpca/data/examples/cd4.csv")
knots <- c(0, 0, 0, 0, 2, 4, 6, 6, 6, 6)
d$X <- splines::splineDesign(knots, d$years)
d$y <- d$cd4 - (36 - 3 * d$years)
m <- glmmTMB(y ~ 0 + rr(0 + X | id, d = 3), data = d,
             control = glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000)))

grid <- (seq_len(60000) - 0.5) / 10000
gram <- crossprod(splines::splineDesign(knots, grid)) / 10000
print(logLik(m), digits = 12)
print(sigma(m)^2, digits = 8)
print(Re(eigen(VarCorr(m)$cond$id %*% gram)$values[1:3]), digits = 8)
