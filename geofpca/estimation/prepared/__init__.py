"""The second stage: the data made ready, as problems that objectives can be built on."""
