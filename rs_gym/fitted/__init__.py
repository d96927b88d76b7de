"""Beliefs that are told no prior, and fit one to the results. The core knows them only by name.

`pooled` learns the alternatives' spread and noise from each other, `blocks` allows for results that
share a block, and `smooth` learns that alternatives with alike positions have alike means.
"""
