"""A run: its settings, its evaluation, its report and its folder.

`lam=auto` tries a grid on the validation split, or by cross-validation if that has fewer than 500
samples. Accuracies within one standard error count as equal. Among those, a tenfold λ may cost 15%
of the samples outside the margin, or 30% on rows of more than 48 columns. Where a pair of classes
has fewer samples than columns, the smallest λ certifies most, and is taken. A regression takes the
largest whose absolute error is within a standard error, and 1%, of the least.

A drawn split keeps each class's shares, and puts copies of one sample on one side and in one fold.
Equal rows are no copies where chance explains them, as among a few columns of yes and no. With
`dataset.test`, no test samples are drawn, and all the main data is trained on unless you give
shares.

A command prepares its files in the hidden `.drss-dl/`, flushes them, and switches in one step,
through symbolic links. Without those, as on Windows, other programs may see a mixture after a
crash, until the next command has written there. `.drss-dl.json` lists the run's files with their
hashes, and without it they are recognised by their contents. A command that would need the name of
a file of yours, or move one of its own inputs, is refused. `.hydra/` and `train.log` have the
settings and the log.

`samples.csv` has the columns `id`, `label`, `margin`, `removable`, `keep`, `training_weight`,
`split`, `merged` and, for a text table, `line`. The training samples come first, and `restore.csv`
counts them from 0. A regression's margin is 1 + ε less the residual's size in standard deviations.
`features.csv` has `feature`, `coefficient` and `removable`. In any CSV, text that a spreadsheet
would evaluate, or that starts with `'`, gets a leading `'`, which the commands strip again.

`summary.json` has these keys:

- What was read: `data`, `source` (its path and hash), `classes`, `columns` (used or left out),
  `notes`, `has_shards`, and `screened` (`samples` or `features`).
- Counts: `n_train`, `n_held_out`, `n_features`, `n_removable`, `n_merged`, `n_kept`, `n_reserve`,
  `n_suspects`, and with no shift at all `n_outside_margin`, `n_on_margin` and `n_inside_margin`.
  `suspects_are_seen` says if the labels were checked in embeddings that had learnt them.
- Shares: `screening_rate`, `paper_rate` for the paper's rule alone, and `headroom`.
- Terms: `lam`, `lam_is_auto`, `lam_max` for features, `S`, `shift`, `loss`, `rule`, `multi_class`,
  `merge`, `trains_head`, `class_weighted`, `scope`, and a refit's `class_factors` and
  `group_factors`.
- Standing: `assurance`, `is_certified`, `certified_lam`, `timed_out`, and the reasons `lapse`,
  `unguarded`, `advice` and `hints`.
- Accuracy: `validation_accuracy` and `test_accuracy`, which are null without a split, and the
  proven `least_test_accuracy`. `accuracy` is that of `n_scored` samples by `accuracy_method`: the
  test split, else the validation split, else cross-validation. The same samples give
  `majority_accuracy`, `probe_accuracy` (a softmax regression before any head), `macro_f1`,
  `by_class`, `by_group` (with each one's proven `least_accuracy`), `worst_group`,
  `worst_group_accuracy` and `groups_are_classes`.
- In their place, a regression has `mae`, `r2`, `validation_mae`, `test_mae`, the proven
  `most_test_mae`, `ridge_mae`, `ridge_r2`, `median_mae`, `target` (its `epsilon`, `center` and
  `scale`), `groups_are_regions`, and `mae`, `bias` and `n` in `by_group`.
- Sizes: `bytes_total`, `bytes_saved` and `bytes_merged` of the training samples, among which a
  table's bytes are shared evenly, and `bytes_kept_set`, `bytes_archive` and `bytes_run`.
- `audit`: `violations`, `ceiling`, `max_difference` and `n_weights`.
- `update`: `n_added`, `n_relabelled`, `n_forgotten` and, with the archive, `n_now_needed`,
  `n_now_removable` and `new_classes`. After an update without it, only this, the counts, the
  accuracies and the standing remain.
"""
