# The estimates pinned in tests/estimation/test_families.py. Run from the top folder with Rscript.
# One constant component is a random intercept.
library(lme4)

d <- read.csv("geofpca/data/examples/pbcseq.csv")
d$t <- d$day / max(d$day)
d$low <- as.numeric(d$albumin < 3.5)
d$count <- round(d$bili)
for (m in list(glmer(low ~ t + trt + (1 | id), d, binomial, nAGQ = 25),
               glmer(count ~ t + trt + offset(log(albumin)) + (1 | id), d, poisson, nAGQ = 25)))
  print(c(fixef(m), variance = VarCorr(m)$id[1], logLik = logLik(m)), digits = 7)
