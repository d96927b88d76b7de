"""The belief that alternatives with alike positions have alike means: a Gaussian process.

    mean = a level + a smooth function of the position + an effect of the alternative's own

`columns` reads the alternatives' `positions`. `estimates` sums up the results of each, and `noise`
finds where those are noisier. `chain` draws the settings of a `process`, and `posterior` averages
over the draws. `fitting` runs these in turn, and `belief` holds the outcome between fits.
"""
