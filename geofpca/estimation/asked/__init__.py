"""The first stage: what was asked. It looks at no values."""
