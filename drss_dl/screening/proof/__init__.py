"""The checker: the only code that can mark anything removable.

It trusts none of the values proposed to it. Each file follows a page in docs/proofs/.
"""
