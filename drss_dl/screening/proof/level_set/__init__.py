"""The level-set rule: docs/proofs/level-set.md, with blocks.md and many-groups.md."""
