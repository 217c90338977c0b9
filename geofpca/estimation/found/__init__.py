"""The last stage: the model that was found, its record and its checks."""
