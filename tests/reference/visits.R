# Writes visits.sas7bdat, the clean table of tests/data/test_reading.py. Run from the top folder.
haven::write_sas(
  data.frame(subject = c(1, 1, 2, 3, 3), time = c(0, 1.5, 2, 0.25, 3), value = c(1234.5, 980, -7.25, 12000, 0)),
  "tests/reference/visits.sas7bdat"
)
