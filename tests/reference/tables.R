# Writes tables.rds and tables.RData. Run it in this folder.
visits <- data.frame(
  id = c(1L, 1L, 2L, 2L, NA),
  day = as.Date("2020-03-04") + c(0, 7, 1, 15, 2),
  y = c(1.5, 2, 3, 4, 5),
  arm = factor(c("placebo", "placebo", "high", "high", NA), c("placebo", "high"))
)
visits$moment <- as.POSIXct(paste(visits$day, "01:00"), tz = "Europe/Paris")
visits$since <- as.difftime(c(0, 1, 0, 2, 3), units = "weeks")
class(visits) <- c("tbl_df", "tbl", "data.frame")
saveRDS(visits, "tables.rds")
notes <- data.frame(text = "no visits here")
save(visits, notes, file = "tables.RData", compress = "xz")

# And labelled.rds, as haven leaves a table that came from SPSS.
saveRDS(
  data.frame(
    id = 1:4,
    t = 0,
    y = haven::labelled_spss(c(5, -8, 6, 7), c(Refused = -8), na_values = -8),
    arm = haven::labelled(c(2, 0, 1, 0), c(Placebo = 0, Low = 1, High = 2))
  ),
  "labelled.rds"
)
