"""Tables, in any format.

The content decides the format, and any file may be compressed with gzip, bzip2, xz or zip.

- Delimited text has commas, tabs, semicolons, bars or spaces. Titles, blank lines and `#` comments
  are skipped, and R's row names are no feature. Quotes count as plain characters if every line is
  then a whole row, and `dataset.quotes` decides where both readings make sense.
- A workbook's formula gives its stored result. A Parquet list column is the features. Hugging
  Face's classes get their names, can still be given by number, and its rows labelled −1 are left
  out.
- JSON is one object a line, any `orient` of pandas, or an object with a list of rows for each
  split. A missing key is a missing value.
- LIBSVM's indices start at 1 unless a 0 appears, and `dataset.group=qid` takes its groups.
- In NPZ and safetensors, the features are `X` or the only matrix, and labels, weights, groups and
  ids are arrays. A `.npy` matrix takes `dataset.label=-1` or `dataset.labels`.
- In fastText and TREC lines, the first word is the label. `dataset.label=coarse` takes TREC's six
  coarse classes. Texts may also have a column of 0 and 1 for each class.

Columns are found by name, in any case and any format:

- The label is `label`; else `class` or `target`; else `y`, `category`, `intent`, `sentiment` or
  `outcome`; else a name that ends in `_label`. Two equally good names stop the run. Beside an `x`,
  a `y` of many different numbers is a coordinate.
- An empty or repeated `id` stops the run, as does a `split` with other words beside `train`,
  `validation` and `test`.

The other columns become features:

- Numbers may look like `4,025.60` or `−4 025,60`. Spaces and apostrophes may separate thousands,
  and so may commas or points if some cell shows which. Blanks, `NA`, `?`, `#N/A` and the like are
  gaps. `dataset.scale=true` scales a sparse matrix without centring it.
- Words are matched whatever their case or spacing. An empty cell is one more word, and a word that
  training did not have leaves all of the column's features at 0.
- Vectors such as `[0.1, 0.2]` are the features if the table has no other numbers, is JSON, or
  `dataset.array` names them.
- Whole numbers are left out if they only rise or fall, or hardly repeat under a name like
  `user_id`. Others that never repeat get a warning, and a column that repeats the label gets a
  hint.

Labels such as `1`, `+1` and `1.0` are one class, as are those that differ only in spacing. Texts
with no label are left out and counted, and stay in an export. The reader refuses, with their lines:

- a word among numbers, a missing label, a row of the wrong length, or an ambiguous `1,234`;
- labels such as `3,1`, lists, tags such as `card;refund` whose parts are classes too, and labels
  that differ only in case or in a full stop;
- a label `NA`, `N/A`, `null`, `nan` or `?` among words, until `dataset.na_classes` says whether it
  is a class. It need not if `NA` stands among codes such as `EU`, or the file or the model declares
  it;
- classes that look like measurements: more than ten different numbers, of which some are not whole,
  or of which many occur just once, far apart or in the tails.

Later files have the training table's delimiter, decimal mark, label and ids. A first row is a
header only if it names the model's columns. Without one, the columns must be in the training order,
with or without the label. A warning counts any lines that were left out. A later file, or a list of
ids, that has no byte-order mark and is not valid UTF-8 is read in the training table's encoding.
"""
