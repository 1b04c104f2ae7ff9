"""Factors above or across the subject, whose normal effects are integrated out.

Given those effects ``c = Λu``, the subjects are independent, with their residuals moved
by ``Wc``. So ``c`` enters like fixed effects, under the ridge penalty ``u'u/2``.
"""
