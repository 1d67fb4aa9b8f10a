"""The rules that need no search: docs/proofs/closed-forms.md."""
