# Writes odd_columns.rds and its like, whose tables have a column of every kind. Run it in this folder.
visits <- data.frame(id = rep(1:4, each = 3), t = rep(c(0, 1, 2), 4), y = 1:12 + 0.5)
plain <- visits
period <- setClass("Period", contains = "numeric",
  representation(year = "numeric", month = "numeric", day = "numeric", hour = "numeric", minute = "numeric"))
duration <- setClass("Duration", contains = "numeric")
none <- rep(0, 12)

visits$scaled <- scale(visits$y, 0.5, 2)
visits$matrix <- matrix(1:24, 12)
visits$cube <- array(1:48, c(12, 2, 2))
visits$surv <- survival::Surv(visits$y, visits$id > 2)
visits$arm <- addNA(factor(rep(c("low", "high", "low", NA), each = 3), c("low", "high")))
visits$grade <- ordered(visits$id)
visits$list <- I(lapply(1:12, seq_len))
visits$things <- rep(list(NULL, sum, globalenv(), quote(a + b)), 3)
visits$table <- data.frame(a = 1:12, b = letters[1:12])
visits$raw <- as.raw(1:12)
visits$complex <- 1:12 * 1i
visits$flag <- rep(c(TRUE, FALSE, NA), 4)
visits$label <- as.character(visits$id + 100L)
visits$town <- rep(c("Z\u00fcrich", iconv("Malm\u00f6", "UTF-8", "latin1"), "a b?\n", "c"), each = 3)
visits$note <- rep(c("", NA, "#"), 4)
visits$series <- ts(1:12, frequency = 12)
visits$never <- .Date(rep(c(Inf, NA, 1e30), 4))
visits$read <- strptime(paste0("2020-03-0", visits$t + 1, " 10:30"), "%Y-%m-%d %H:%M", "UTC")
visits$period <- period(none, year = none, month = none, day = visits$t, hour = none + 6, minute = none)
visits$duration <- duration(visits$t * 86400)
visits$sorted <- sort(visits$y)
visits$twice <- visits$again <- visits$unnamed <- 1
names(visits)[ncol(visits) - 0:2] <- c("twice", "twice", NA)
visits <- visits[c(4, 1:3, 5:ncol(visits))]
names(visits) <- sub("twice.1", "twice", names(visits))
saveRDS(visits, "odd_columns.rds")
saveRDS(visits, "odd_columns_ascii.rds", ascii = TRUE, version = 2, compress = "gzip")

model <- lm(y ~ t, plain)
compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i > 1) print(function(y) y + i))
deep <- as.formula(paste("y ~", paste(rep("t", 1500), collapse = "+")))
place <- new.env()
delayedAssign("later", 1 + 2, assign.env = place)
others <- list(new("externalptr"), .BaseNamespaceEnv, asNamespace("stats"), expression(a), `if`)
save(model, compiled, deep, place, others, visits, file = "odd_columns.RData", compress = "xz")
