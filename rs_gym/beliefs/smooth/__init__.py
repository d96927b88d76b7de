"""The belief that alternatives with alike positions have alike means: a Gaussian process.

    mean = a level + a smooth function of the position + an effect of the alternative's own

`positions` reads where the alternatives lie. `estimates` sums up the results of each, `chain` draws
how smooth and how noisy they are, and `posterior` averages over those draws. `fitting` runs these
in turn, and `belief` holds the outcome and updates it between fits.
"""
