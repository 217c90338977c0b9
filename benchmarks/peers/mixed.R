# Predicts the hidden rows of a CSV (id, time, y, hidden) with lme4 and with nlme, as CSV on stdout.
# Both have a spline mean and a random intercept and slope. nlme adds varExp and corExp.
suppressMessages({library(lme4); library(nlme); library(splines)})
all <- read.csv(commandArgs(TRUE)[1])
all$t <- (all$time - min(all$time)) / diff(range(all$time))
seen <- all$hidden == 0
X <- cbind(1, ns(all$t, df = min(5, length(unique(all$t)) - 1)))
q <- qr(X[seen, ])
X <- X[, q$pivot[seq_len(q$rank)]]
all$X <- X
# nlme refuses ties, so they are parted by a hair.
all$apart <- all$t + 1e-6 * (ave(all$t, all$id, all$t, FUN = seq_along) - 1)

forecast <- function(peer, beta, D, noise) {
  rest <- all$y - drop(X %*% beta)
  for (rows in split(seq_len(nrow(all)), all$id)) {
    new <- !seen[rows]
    if (!any(new)) next
    Z <- cbind(1, all$t[rows])
    P <- Z %*% D %*% t(Z) + noise(all$t[rows])
    gain <- solve(P[!new, !new], P[!new, new])
    estimate <- all$y[rows[new]] - rest[rows[new]] + sum(gain * rest[rows[!new]])
    cat(peer, all$y[rows[new]], estimate, sqrt(P[new, new] - sum(gain * P[!new, new])), sep = ",")
    cat("\n")
  }
}

cat("program,y,estimate,sd\n")
fit <- suppressMessages(suppressWarnings(lmer(y ~ 0 + X + (t | id), all[seen, ])))
forecast("lme4", fixef(fit), VarCorr(fit)$id[, ], function(t) sigma(fit)^2 * diag(length(t)))
try(silent = TRUE, {
  fit <- suppressWarnings(lme(
    y ~ 0 + X, all[seen, ], ~ t | id, weights = varExp(form = ~t),
    correlation = corExp(c(0.1, 0.5), ~ apart | id, nugget = TRUE),
    control = lmeControl(opt = "optim", returnObject = TRUE)
  ))
  serial <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  slope <- coef(fit$modelStruct$varStruct, unconstrained = FALSE)
  forecast("nlme", fixef(fit), getVarCov(fit)[, ], function(t) {
    R <- (1 - serial[2]) * exp(-abs(outer(t, t, "-")) / serial[1]) + serial[2] * diag(length(t))
    fit$sigma^2 * R * outer(exp(slope * t), exp(slope * t))
  })
})
