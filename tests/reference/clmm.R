# The values in tests/estimation/test_ratings.py. Run from the top folder with Rscript.
library(ordinal)
visits <- read.csv("geofpca/data/examples/pbcseq.csv")
visits$grade <- factor(findInterval(visits$albumin, c(2.995, 3.395, 3.795)), ordered = TRUE)
visits$years <- visits$day / 365.25
visits$id <- factor(visits$id)
model <- clmm(grade ~ years + (1 | id), visits, nAGQ = 25, control = list(gradTol = 1e-6))
print(c(logLik(model), VarCorr(model)$id, model$beta, model$alpha), digits = 9)
