# Writes the files of tests/data/test_r_files.py. Run it in this folder, in a UTF-8 locale.
Sys.setenv(TZ = "Asia/Tokyo")

# Tables inside other objects. Each has a column of values under a name of its own.
visits <- function(name) setNames(data.frame(rep(1:2, each = 3), 0:2, 1:6 + 0.5), c("id", "t", name))
study <- list(visits = visits("named"), sites = list(north = list(visits("nested"))), n = 2)
unnamed <- list(1, visits("unnamed"))
extended <- setClass("Extended", contains = "data.frame")(visits("extended"))
holder <- setClass("Holder", representation(data = "data.frame"))(data = visits("slot"))
columns <- setClass("DFrame", representation(listData = "list", nrows = "integer"))(
  listData = as.list(visits("bioconductor")), nrows = 6L
)
place <- new.env()
place$itself <- place
place$table <- visits("environment")
arms <- list(low = visits("twice"), high = transform(visits("twice"), twice = 2 * twice))
direct <- visits("modelled")
model <- lm(modelled ~ t + id, direct[1:4, ])
save(study, unnamed, extended, holder, columns, place, arms, direct, model, file = "objects.RData")
saveRDS(extended, "extended.rds")

# Dates, whose columns all mean midnight on the same three days.
days <- c("2020-03-01", "2020-03-31", "2020-04-30")
table <- data.frame(id = 1, y = 1:3, start = as.Date(days[1]), t = 0:2)
table$tokyo <- as.POSIXct(days, "Asia/Tokyo")
table$berlin <- as.POSIXct(days, "Europe/Berlin")
table$unnamed <- as.POSIXct(days)
table$parsed <- strptime(days, "%Y-%m-%d", "Europe/Berlin")
table$parsed_here <- strptime(days, "%Y-%m-%d")
table$offsets <- as.POSIXlt(table$unnamed)
table$written <- strptime(paste(days, "00:00 +0900"), "%Y-%m-%d %H:%M %z", "Asia/Tokyo")
some <- as.POSIXlt(table$berlin)
some$gmtoff[2] <- NA
table$some_offsets <- some
table$missing <- as.Date(c(days[1], NA, days[3]))
table$infinite <- table$missing
table$infinite[2] <- .Date(Inf)
table$missing_time <- as.POSIXct(c(days[1], NA, days[3]), "Asia/Tokyo")
table$missing_parsed <- strptime(c(days[1], NA, days[3]), "%Y-%m-%d", "Asia/Tokyo")
table$missing_duration <- table$missing - table$start

# Text in several encodings.
marked <- function(text, mark) `Encoding<-`(text, mark)
table$latin <- marked(c("O\x92Neil", "M\xfcller", "\x8aimon"), "latin1")
table$unmarked <- c("O\x92Neil", "M\xfcller", "\x8aimon")
table$mismarked <- marked(table$unmarked, "UTF-8")
table$factor <- structure(1:3, levels = table$unmarked, class = "factor")
table$utf8 <- c("O\u2019Neil", "M\u00fcller", "\u0160imon")
table$czech <- c("Dvo\xf8\xe1k", "\xc8ech", "c")
saveRDS(table, "dates_and_text.rds", version = 2)
