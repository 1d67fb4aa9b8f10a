"""Embeddings in many files, or in one that is too large to read whole.

- A shard is Parquet with a column of lists, safetensors with a matrix, or `.npy`, in 16 bits too.
  It may not be compressed as a whole. For `.npy`, `dataset.labels` names one file, or a pattern
  with one for each shard.
- A folder stands for all the Parquet files below it, and a subfolder such as `label=cat/`, as Hive
  and Spark write it, gives its files that column.
- Shards are taken in natural order, so `part-2` comes before `part-10`. Labels and ids are checked
  across all of them.
- A shard that is missing, damaged or changed during the run stops it. So does a gap in their
  numbers, or one that is there twice, unless `dataset.check_shards=false`.
- `memory_limit` covers 32 bytes for each number in the working set, and 100 bytes for each sample
  on disk. It does not cover the kept set, nor the few hundred bytes a sample that the commands hold
  for `samples.csv`. Rows still in doubt after the scans get the stronger rules in memory if they
  fit, and else in one more scan, so a higher limit can raise the rate a little.
- The last scan multiplies each row by up to 4,000 vectors, and takes much of the time. Scans spread
  over workers, but the fingerprint and the search on the working set do not.
"""
