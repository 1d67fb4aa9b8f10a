kind: table
path: ???  # CSV or other text, xlsx, Parquet, ARFF, LIBSVM, NPZ or .npy; it may be compressed
label: label  # columns go by name, or by position from 0
weight: null
group: null  # for shift=group; "qid" in a LIBSVM file
id: null
ignore: []
include: []  # features, although they look like ids or free text
categorical: []  # words, although they look like numbers
scale: false  # standardise the numeric columns
header: null  # true or false, where the file leaves it in doubt
decimal: null  # point or comma, likewise
encoding: null  # such as cp1251, likewise
sheet: null  # of a workbook with several
array: null  # the array or list column with the features, if that is in doubt
labels: null  # a file of labels, if the table has none
split: null  # such as [6,2,2]; null certifies every row
