"""What earlier releases stored, brought into the present shape as it is loaded.

Each stored file is safetensors, so reading it runs no code. Its header has `format`, `version`,
`fields` (JSON) and `sha256`, a checksum of the fields and the tensors. A file that is cut short or
altered raises `CorruptFileError`, and one of a newer version is refused. Below, a semicolon parts
the tensors from the fields.

- Certificate 1: `removable`, `critical_radius`, `margins`, `nominal_weights`, `coef`, `intercept`;
  `lam`, `loss`, `kernel`, `shift`, `rule`, `classes`, `fingerprint`, `paper_rate`, `gap`. 2 adds
  the fields `multi_class`, `advice` and `origin`. 3 adds a shift's `memberships`, or its regions'
  `centers`, `weights` and `reach`. 4 adds `mergeable`, `inside`; `proven_by`, `merge`. 5 adds the
  fields `class_factors`, `balanced` and `target`.
- Feature certificate 1: `removable`, `nominal_weights`, `coef`, `intercept`; `lam`, `lam_max`,
  `shift`, `rule`, `classes`, `fingerprint`, `paper_rate`, `gap`. 2 adds the same shifts.
- Model 1: `coef`, `intercept`, a kernel's `basis`, `head_weight`, `head_bias`; `classes`, `kernel`,
  `encoder`, `feature_names`. 2 adds `columns`, `restore`; `multi_class`, `columns`, `layout`,
  `assurance`, `excess`, and the encoder's `preprocessing` and `precision`. 3 adds the fields
  `n_fetched` and the encoder's `hub`. 4 adds `calibration`, the layout's `trained`, and the
  encoder's `vocabulary`, `prompt`, `probe` and `rounded`. 5 adds the calibration's offsets,
  `needs_float64`, `target` and the encoder's `kind`.
- Kept set 1: `embeddings`, `targets`, `indices`, `nominal_weights`, `removed_id_hashes`, and a
  model's; `ids`, `n_total`, `lam`, `loss`, `shift`, `model`, `fingerprint`, `embedding_digest`. 2
  adds `needed`, `reserved`, `stands_for`, `class_weights`, `guard<n>.*`, `held_out.*`; `guards`,
  `unguarded`, `heaviest_removed`, `share`, `reserve`, `seed`, `origin`. 3 adds `regions.*`, the
  same shifts, and all samples' weights and groups as `ledger<n>.*`; `batches`, `ledger`, `source`.
- Kept set 4 has 64-bit hashes of ids, in the samples' order, and adds `means.*`, each guard's
  `side`, `forgotten`, `corrected`, the ledger's `marks`; `merge`. Its `embeddings` are float16
  where that loses nothing, and many pairs' `coef` are mixtures of their samples. In 5, `roster.*`
  and the field `roster` replace all that lists samples. It adds each guard's `tail` and
  `may_shrink`; `followed`, `headroom`, `has_lapsed`, `reach`.
- Archive and roster 1: `labels`, `split`, `weights`, `groups`, `serials`, `positions`, `sizes`,
  `lines`, `corrected`, the cache's `keys`, and the `embeddings` of the serials in `embedded`;
  `ids`, `labels`, `groups`, `parts`, `settings`, `shift`, `space`.
- Archive 2: `embeddings`, and their `rows` in the roster.
- Roster 2: `keys`, `lines`, `sizes`, `released`, `forgotten`, `suspects.*`, and the `rows` and
  `embeddings` at hand; `count`, `fingerprint`, `names`, `shift`, `settings`, `suspects`.
- Cache entry 1: some samples' `keys` and `features`, or a head's weights; its key.

A shift's tensors are `shift.<name>`. The fingerprint is a SHA-256 hash of the embeddings and the
labels. A Lightning checkpoint holds a packed certificate, and the manifest is JSON of version 1.
From version 2, a tensor of mostly zeros is `<name>:shape`, `:places` and `:values`. Fields of more
than 16 MiB are the tensor `:fields`.
"""
