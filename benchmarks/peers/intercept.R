# Usage: Rscript intercept.R FAMILY < visits.csv. Prints the hidden visits' mean log probability
# under a spline mean alone, and with a random intercept.
suppressMessages(library(lme4))
family <- get(commandArgs(trailingOnly = TRUE)[1])()
d <- read.csv(file("stdin"))
d$X <- unclass(splines::ns(d$time, 3))[, ]
seen <- d$hidden == 0
density <- function(eta) {
  mu <- family$linkinv(eta)
  if (family$family == "binomial") dbinom(d$value, 1, mu, TRUE) else dpois(d$value, mu, TRUE)
}
alone <- mean(density(predict(glm(value ~ X, family, d[seen, ]), d))[!seen])
m <- glmer(value ~ X + (1 | subject), d[seen, ], family, nAGQ = 25)
z <- seq(-7, 7, by = 0.02)
each <- sapply(z * sqrt(VarCorr(m)$subject[1]), \(b) density(cbind(1, d$X) %*% fixef(m) + b))
total <- function(rows) sum(log(exp(rowsum(each[rows, ], d$subject[rows])) %*% dnorm(z)))
intercept <- (total(TRUE) - total(seen)) / sum(!seen)
write.csv(data.frame(mean = alone, intercept), row.names = FALSE)
