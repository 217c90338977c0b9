# Writes deferred.rds for tests/data/test_loading.py. Run from this folder with Rscript.
# R saves as.character(numbers) as the numbers, and paste0 makes it write the text out.
numbers <- c(1e5, 123456, 1e-4, 0.00012, 1 / 3, 0.1 + 0.2, 1e15, 123456789012345678, -2e5, 0, Inf)
text <- function(x) paste0(as.character(x))
whole <- 100000L * seq_along(numbers)
table <- data.frame(time = 0, value = seq_along(numbers))
table$real <- as.character(numbers)
table$real_text <- text(numbers)
table$whole <- as.character(whole)
table$whole_text <- text(whole)
options(scipen = 3)
table$fixed <- as.character(numbers)
table$fixed_text <- text(numbers)
saveRDS(table, "deferred.rds")
