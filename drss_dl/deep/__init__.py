"""The backbone, its feature cache, the Lightning module and the callback."""
