"""The eight shared-tail families where some responses are known only to lie in a range.

A censored subject's likelihood is the density of its exact rows, times the probability
of a box under the conditional law of the others.
"""
