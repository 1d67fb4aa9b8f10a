"""`Run`: a trained model with its certificate, in a folder that can follow its data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_count, check_switch, moved_fields
from drss_dl._support.storage import PathLike, as_path, read_json
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.tables.content import Content
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.weights import placed_weights
from drss_dl.models import model as models
from drss_dl.models.model import Model, load_model
from drss_dl.runs import exporting, refitting, serving, training, updating
from drss_dl.runs.defaults import composed
from drss_dl.runs.explanations import explanations
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.label_check import find_suspects
from drss_dl.runs.memo import Memo
from drss_dl.runs.names import CERTIFICATE, KEPT_SET, MODEL, SUMMARY
from drss_dl.runs.predictions import Inputs, predictions
from drss_dl.runs.publishing import Destination, bytes_below, identify
from drss_dl.runs.requests import Options, archive_of, is_path, weights_from
from drss_dl.runs.settings import Settings, files_named
from drss_dl.runs.stored import Stored
from drss_dl.runs.summary_text import facts, laid_out
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.change import Change
from drss_dl.screening.certificate import Certificate, FeatureCertificate, load_certificate


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A model, the samples that it rests on, and the proof that the others can go.

    `Run.train` makes one, `Run.open` reads one, and a callback with an `output_dir` has one as its
    `run`. Its attributes are those of the moment at which it was read. So is what `predict` uses.
    Its other methods work on what the folder holds by then, so nothing undoes another's change.

    Attributes:
        folder: where its files are.
        certificate: the verdict on each training sample. None after an update that could not
            certify again, when `print(run)` says why.
        summary: the figures of summary.json. `print(run)` gives them in words.
        remarks: what the update that returned this run has to say, such as what a forgotten sample
            is still in. They are not stored.
    """

    folder: Path
    certificate: Certificate | FeatureCertificate | None
    summary: dict[str, Any]
    remarks: Mapping[str, str] = field(default_factory=dict)
    _model: Model | None = None
    _kept: KeptSet | None = None
    _name: str = KEPT_SET
    _in_memory: Mapping[str, Content] = field(default_factory=dict)  # by hash, for `export`

    @classmethod
    def train(
        cls, data: Any, output_dir: PathLike, *, kind: str | None = None, **settings: Any
    ) -> "Run":
        """Fit a model, certify its training samples, and write the run.

        Args:
            data: a path, a DataFrame, or (X, y), where X is a matrix or a list of texts. A dict
                with the keys X and label may also have id, weight, group and split.
            output_dir: the run's folder. A run that is there moves to its previous/.
            kind: an option of the command's dataset=, such as "text" or "embeddings". The default
                is "image_folder" for a folder, and "table" for anything else.
            **settings: those of `drss-dl train`, with its defaults. A group of them is a dict, as
                in `dataset={"id": "ticket"}`. `shift` is an option's name, a dict, or a `Shift`.

        Returns:
            The new `Run`.

        Raises:
            InputError: if the data or a setting cannot be used. The message names the cause.

        Examples:
            >>> import tempfile
            >>> from sklearn.datasets import make_blobs
            >>> X, y = make_blobs(400, centers=2, random_state=0)
            >>> run = Run.train((X, y), tempfile.mkdtemp(), lam=10)
            >>> run.certificate.rate > 0.5
            True
        """
        kind = kind or ("image_folder" if is_path(data) and as_path(data).is_dir() else "table")
        return cls.from_settings(Settings.of(composed(kind, settings), data), output_dir)

    @classmethod
    def from_settings(
        cls, settings: Settings, output_dir: PathLike, memo: Memo | None = None
    ) -> "Run":
        training.train(settings, RunFolder(output_dir), memo)
        return cls.open(output_dir)._holding(settings.data.source)

    @classmethod
    def open(cls, path: PathLike) -> "Run":
        """Read a run of this release or of any earlier one.

        Args:
            path: its folder, or a kept set's or a model's file.

        Returns:
            The `Run`.

        Raises:
            InputError: if there is no run, or one of its files is damaged.
        """
        path = as_path(path)
        folder, name = (
            (RunFolder(path), None) if path.is_dir() else (RunFolder(path.parent), path.name)
        )
        is_model = name is not None and models.FORMAT.recognises(folder.locate(name))
        files = [folder.locate(own) for own in (CERTIFICATE, SUMMARY, MODEL, KEPT_SET)]
        certificate, summary, model, kept = (own if own.is_file() else None for own in files)
        if name not in (None, KEPT_SET, MODEL):  # a file that may be another run's
            certificate, summary, model = None, None, folder.locate(name) if is_model else None
        if not (is_model or name is None) or not (certificate or model or kept):
            kept = folder.locate(name or KEPT_SET)
        kept_set = load_kept_set(kept) if kept else None
        return cls(
            folder.path,
            load_certificate(certificate) if certificate else None,
            read_json(summary) if summary else {},
            _model=load_model(model) if model else getattr(kept_set, "model", None),
            _kept=kept_set,
            _name=KEPT_SET if name is None or is_model else name,
        )

    @property
    def model(self) -> Model:
        """The fitted last layer, with all that turns an input into its embedding."""
        if self._model is None:
            raise InputError(
                f"{self.folder} has no {MODEL}. A run that screens features writes none."
            )
        return self._model

    @property
    def kept(self) -> KeptSet:
        """The samples that stay, and all that a refit needs."""
        if self._kept is None:
            raise InputError(f"There is no kept set file at {self.folder / KEPT_SET}.")
        return self._kept

    def update(
        self,
        add: Any = None,
        relabel: Any = None,
        forget: Any = None,
        *,
        output_dir: PathLike | None = None,
        archive: Any = None,
        strict: bool = True,
        allow_repeat: bool = False,
        **settings: Any,
    ) -> "Run":
        """Add, correct and erase samples. The new model is the one that all the data would give.

        The run is certified again: always with its archive, and else where the guard allows it.

        Args:
            add: new samples, in any form that `train` takes. They are split as its data was.
            relabel: a mapping from ids to labels, a table with the columns id and label, or those
                rows of `suspects` whose suggestion you accept.
            forget: a list of ids, or a file with one a line.
            output_dir: another folder for the result. By default the run changes in its own.
            archive: the run's archive if it has moved, or else the data that it read.
            strict: whether to raise if the new model cannot be proven exact.
            allow_repeat: whether to take samples that the run has taken, or forgotten, before.
            **settings: the others of `drss-dl update`, such as `keep={"share": 0.5}`.

        Returns:
            The new `Run`.

        Raises:
            UnprovenRefitError: if deleted samples may matter, and there is no archive.
            InputError: for an unknown id, a repeated batch, or the archive of other data.
        """
        if add is None and relabel is None and forget is None:
            raise InputError("Set add=..., relabel=... or forget=..., or several of them.")
        if output_dir is None and self._name != KEPT_SET:
            raise InputError(
                f"{self._name} is not its folder's own kept set, so name an output_dir."
            )
        strict, allow_repeat = (
            check_switch(strict, "strict"),
            check_switch(allow_repeat, "allow_repeat"),
        )
        add = (
            None if add is None else self.model.intake.source_of(add, settings.get("dataset") or {})
        )
        asked = updating.Asked(add, relabel, forget, archive, strict, allow_repeat, settings)
        with self._opened(output_dir or self.folder) as (folder, in_place):
            remarks = updating.update_run(
                RunFolder(self.folder) if not in_place else folder,
                self._name,
                asked,
                folder,
                in_place,
            )
            return replace(
                Run.open(folder.path), remarks=remarks, _in_memory=self._in_memory
            )._holding(add)

    def refit(
        self,
        class_factors: Mapping[Any, float] | None = None,
        group_factors: Mapping[Any, float] | None = None,
        *,
        weights: Any = None,
        target: Any = None,
        lam: float | None = None,
        output_dir: PathLike | None = None,
        predict: Any = None,
        archive: Any = None,
        strict: bool = True,
        **settings: Any,
    ) -> Model:
        """Fit the last layer under other weights, and prove that it is the full data's.

        Whatever is not given stays as the run has it.

        Args:
            class_factors: multiplies the nominal weights of the classes named.
            group_factors: the same, for groups or regions.
            weights: a mapping from ids to weights, or a table with the columns id and weight.
            target: unlabelled inputs, from which to estimate the classes' or regions' factors.
            lam: another λ.
            output_dir: where to write the model. In the run's own folder, the refit becomes part
                of the run, and later updates keep it. By default nothing is written.
            predict: inputs whose predictions.csv is written beside the model.
            archive: the run's archive if it has moved, or else the data that it read.
            strict: whether to raise if the model cannot be proven exact.
            **settings: the others of `drss-dl refit`, such as `device`.

        Returns:
            The `Model`.

        Raises:
            UnprovenRefitError: if deleted samples may matter, and there is no archive.
            InputError: for an unknown class, group or id.
        """
        options, strict = Options.of(settings), check_switch(strict, "strict")
        if predict is not None and output_dir is None:
            raise InputError("predict writes a file, and so needs an output_dir.")
        with self._opened(output_dir) as (folder, in_place):
            if in_place:
                folder.finish()
            stored = self._stored()
            kept, intake = stored.kept, stored.kept.model.intake
            given = placed_weights(
                kept, 0, weights_from(weights, intake.list_layout(options.dataset.get("encoding")))
            )
            change = Change(
                weights=given, class_factors=class_factors, group_factors=group_factors, lam=lam
            )
            if target is not None:
                change = refitting.toward(kept, target, change, options)
            gather = archive_of(stored, archive, options)
            kept, figures = refitting.refit(
                stored, change, gather, archive is not None, strict, options
            )
            table = None
            if predict is not None:
                read = Inputs.read(kept.model, predict, options)
                table = predictions(kept.model, read, kept, options.work.device)
            if output_dir is not None:
                inputs = [
                    own
                    for own in files_named(weights, target, predict, archive, options.work.weights)
                    if own != stored.archive
                ]
                identity = identify(
                    "refit",
                    kept.followed,
                    weights if is_path(weights) else None,
                    predict if is_path(predict) else None,
                )
                refitting.write_refit(
                    stored, kept, figures, table, Destination(folder, identity, inputs), in_place
                )
        return moved_fields(kept.model, options.work.device)

    def predict(
        self,
        inputs: Any,
        *,
        top: int = 1,
        stable: bool = False,
        explain: int | bool = False,
        output_dir: PathLike | None = None,
        **settings: Any,
    ) -> pa.Table:
        """Predict the classes or the numbers of new samples.

        Args:
            inputs: a path, a DataFrame or a matrix, as for `train`, or a list of texts.
            top: how many classes to give. Those after the predicted one go by their probability.
            stable: whether to also say which predictions no covered shift can change.
            explain: also write explanations.csv, as `explain` makes it with this `top`. True is 5.
            output_dir: a folder for predictions.csv. By default nothing is written.
            **settings: the others of `drss-dl predict`, such as `dataset={"text": "body"}`.

        Returns:
            A pyarrow Table with the columns id, prediction, probability and unfamiliar, and then
            prediction_2, probability_2 and so on. In place of a probability, a regression has low
            and high: the prediction's proven range under the shift. A table's rows add their line.

        Raises:
            InputError: if the inputs lack a column, or are of another kind.
        """
        asked = serving.Asked.of(top, stable, explain, output_dir)
        kept = self.kept if asked.stable or asked.explain else self._kept
        return serving.predict(self.model, kept, self._stored, inputs, asked, Options.of(settings))

    def explain(self, inputs: Any, top: int | None = 5, **settings: Any) -> pa.Table:
        """List the training samples that weigh most in each prediction.

        All of an input's contributions add up to the score of its predicted class against the next
        one, which `predict` gives as prediction_2, or to a regression's prediction.

        Args:
            inputs: as for `predict`.
            top: how many to list for the prediction, and how many against it. None lists them all.
            **settings: as for `predict`.

        Returns:
            A pyarrow Table with the columns row, which counts the inputs from 0, the sample's id
            and label, and its contribution, which is positive if it speaks for the prediction.

        Raises:
            InputError: as `predict` does, or if the kept set is not beside the model.
        """
        options, top = Options.of(settings), None if top is None else check_count(top, "top")
        stored = self._stored()
        read = Inputs.read(stored.kept.model, inputs, options)
        return explanations(stored.kept, archive_of(stored, None, options), read.X, top)

    def suspects(self) -> pa.Table:
        """List the samples whose labels look wrong to models that did not see them.

        Returns:
            A pyarrow Table like suspects.csv, with the likeliest errors first: id, label, suggested
            and probability, which is that of all the classes other than its label. A regression
            suggests the predicted number, and has no probabilities.

        Raises:
            InputError: if the run has neither that list nor an archive in which to search.
        """
        stored, options = self._stored(), Options.of({})
        kept, found = stored.kept, stored.suspects
        if found is None:
            if (archive := archive_of(stored, None, options)) is None:
                raise InputError(
                    f"{self.folder} has no list of suspects, and no archive to search."
                )
            data, settings = (
                TrainingData.whole(kept, archive),
                stored.settings_with({}, options.work),
            )
            found = find_suspects(data, {}, kept.model_lam, settings, stored.has_learnt_labels)
        return found.table(kept.roster)

    def export(self, to: PathLike, source: Any = None, **settings: Any) -> Path:
        """Copy the data without the samples that can go. Nothing is deleted or overwritten.

        Args:
            to: a new file for a table, or a new folder for images, shards or files of texts.
            source: the data, if it has moved or was given in memory to another `Run` object. After
                updates it is a list, in the order in which the run read them.
            **settings: the others of `drss-dl export`.

        Returns:
            The path of the copy.

        Raises:
            InputError: if `to` exists, or the data is gone or has samples that the run lacks.
        """
        kept = self._stored().kept
        named: Sequence[Any] = (
            [] if source is None else source if isinstance(source, list) else [source]
        )
        at_hand = [
            self._in_memory.get(part.sha256) for part in kept.roster.parts if not part.is_test
        ]
        sources = [*map(as_source, named), *at_hand[len(named) :]]
        exporting.export(kept, target := as_path(to).absolute(), sources, Options.of(settings))
        return target

    def __str__(self) -> str:
        summary = self.summary and self.summary | {"bytes_run": bytes_below(self.folder)}
        return laid_out(
            {**(facts(summary) if summary else {}), **self.remarks, "Files": str(self.folder)}
        )

    def __repr__(self) -> str:
        return f"<Run in {self.folder}: {self.certificate or self._kept or self._model}>"

    def _stored(self) -> Stored:
        return Stored.open(RunFolder(self.folder), self._name)

    def _holding(self, source: Any) -> "Run":
        if not isinstance(source, Content):
            return self
        return replace(self, _in_memory={**self._in_memory, source.sha256: source})

    @contextmanager
    def _opened(self, output_dir: PathLike | None) -> Iterator[tuple[RunFolder, bool]]:
        """The folder to write to. If that is the run's own, no other writer can come between."""
        folder = RunFolder(self.folder if output_dir is None else output_dir)
        in_place = (
            output_dir is not None
            and folder.path.resolve() == self.folder.resolve()
            and self._name == KEPT_SET
        )
        if output_dir is not None:
            folder.require_writable()
        with folder.locked() if in_place else nullcontext():
            yield folder, in_place
