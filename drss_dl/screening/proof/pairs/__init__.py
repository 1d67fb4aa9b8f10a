"""The rules for many small problems: docs/proofs/pairs.md."""
