kind: table
path: ???  # CSV or other text, xlsx, Parquet, ARFF, LIBSVM, NPZ or .npy; it may be compressed
label: label  # the column with the labels. Columns go by name, or by position from 0
weight: null  # the column with the nominal weights
group: null  # the column with the groups, or a list such as [sex,label] for each combination; null uses the labels
id: null  # the column with a different name for each row
ignore: []  # columns to leave out
include: []  # columns to use, although they look like ids or free text
categorical: []  # columns of numbers that stand for categories
scale: false  # standardise the numeric columns
header: null  # true or false, where the file leaves it in doubt
decimal: null  # point or comma; null finds out
encoding: null  # such as cp1251; null finds out
sheet: null  # the sheet to read, if a workbook has several
array: null  # the array or list column with the features, if that is in doubt
labels: null  # a file of labels, if the table has none
quotes: null  # true if quotes enclose cells, false if they are just characters, or backslash; null finds out
split: null  # shares for training, validation and test, or the column that names them; null certifies every sample
test: null  # a test set of your own, in place of a drawn one
