"""The distribution of the responses, behind one interface.

Each folder is one way to integrate a subject's latent variables out.
"""
