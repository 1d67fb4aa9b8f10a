"""Labelled images, in folders, in tables and in the built-in sets.

- Class folders may lie under `train/`, `Training/` or the like, and hold images at any depth.
- Hidden entries, `__MACOSX` and `Thumbs.db` are ignored, and other files get a warning.
- Upper-case extensions, mixed sizes, and grey and palette images are read. Transparency is laid
  over white, 16 bits a pixel are scaled to 8, and EXIF rotation is applied.
- A damaged image stops the run, which names it. One batch of files is in memory at once.
- In a table, relative paths start at the table's folder, or at `dataset.root`.
- CIFAR-10's Python batches are pickles, and are opened only if their checksums are the official
  ones.
"""
