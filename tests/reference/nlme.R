# Prints the optimum that tests/estimation/test_noise_models.py expects. Run it in the top folder.
library(nlme)
cd4 <- read.csv("geofpca/data/examples/cd4.csv")
cd4 <- cd4[!duplicated(cd4[c("id", "years")]), ]
fit <- lme(
  cd4 ~ years, cd4, ~ years | id, method = "ML",
  weights = varExp(form = ~years),
  correlation = corExp(c(0.5, 0.5), ~ years | id, nugget = TRUE),
  control = lmeControl(maxIter = 500, msMaxIter = 500, msTol = 1e-12)
)
print(c(logLik(fit), sigma = fit$sigma, fixef(fit)), digits = 10)
print(coef(fit$modelStruct$varStruct, FALSE), digits = 8)
print(coef(fit$modelStruct$corStruct, FALSE), digits = 8)
