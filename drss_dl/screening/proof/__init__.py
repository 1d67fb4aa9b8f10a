"""The checker: the only code that can mark anything removable.

It takes proposals as plain values and trusts none of them. Each file follows a page in docs/proofs/.
"""
