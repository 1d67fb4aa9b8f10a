"""Reading the user's files, and copying them without some samples.

An export appears whole, once it is on the disk, and has the form of its source:

- A text table keeps its bytes and its compression, and JSON its structure and each number's
  spelling.
- Parquet, NPZ, `.npy` and safetensors keep their types and their compression.
- A workbook becomes its one sheet, with results in place of formulas.
- Shards, and features with a file of labels, become a folder of the same files.
- Folders of images keep their layout, and a built-in set becomes PNG files. A table of images is
  copied without them.

After updates, it is one file if all the tables are delimited text, JSON Lines or Parquet. If some
were given in memory, the ending of its name chooses the format. Folders of images become one tree.
Any other mixture becomes a folder with a copy of each file, and `corrected_labels.csv`.
"""
