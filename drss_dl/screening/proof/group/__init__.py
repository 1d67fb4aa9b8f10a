"""The group rule, on a tree of cells of the factors: docs/proofs/group.md."""
