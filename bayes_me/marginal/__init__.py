"""A likelihood whose latent values are integrated out by importance sampling. Internal.

MCEM maximises it, and NUTS uses it to find its bearings.
"""
