"""From a subject's visits, through a noise model, to the objective and its derivatives."""
