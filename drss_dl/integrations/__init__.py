"""Screening from other people's code: plain loops, Lightning, transformers and scikit-learn."""
