"""A fit as the user sees it: labelled arrays, bands, a summary and a saved file."""
