"""One run through its life: in Python, by the commands, and from a loop."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from torch.utils.data import DataLoader

from drss_dl import (
    GroupShift,
    InputError,
    RegionShift,
    Run,
    UnprovenRefitError,
    fit_svm,
    screen_model,
)
from drss_dl._support.targets import TUBE, Target
from tests.oracle import beta_of
from tests.runs.commands import KILLED, command, contents, killed_before_rename, succeed

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

CLASSES, FEATURES, LAM = np.array(["ant", "bee", "cat"]), ["x0", "x1", "x2"], 5
REFUSALS = "Nothing was changed", "new class", "guard"


def people(first, count, classes=2, weighted=False):
    """Their features are exact in float32, so that a loop has the same ones."""
    random, y = np.random.default_rng(first), np.arange(count) % classes
    X = (random.normal(size=(count, 3)) + 2.2 * np.eye(3)[y]).astype("f").astype("d")
    weight = random.choice([0.5, 1, 2], count) if weighted else 1.0
    ids = [f"person-{first + row}-x" for row in range(count)]
    return pd.DataFrame(X, columns=FEATURES).assign(label=CLASSES[y], id=ids, weight=weight)


def priced(first, count):
    table = people(first, count).drop(columns="weight").rename(columns={"label": "town"})
    noise = np.random.default_rng(first + 1).normal(0, 5, count)
    return table.assign(label=300 + table[FEATURES].values @ [10, -4, 0] + noise)


def loader_of(table):
    rows = list(zip(torch.tensor(table[FEATURES].values).float(), table.label, strict=True))
    return DataLoader(rows, 64)


class LivingRun(RuleBasedStateMachine):
    @initialize(
        origin=st.sampled_from(["python", "command", "loop"]),
        regions=st.booleans(),
        weighted=st.booleans(),
        merge=st.booleans(),
        archive=st.booleans(),
        split=st.booleans(),
    )
    def begin(self, origin, regions, weighted, merge, archive, split):
        self.place = Path(tempfile.mkdtemp())
        self.folder, self.origin, self.weighted = self.place / "run", origin, weighted
        self.table, self.gone, self.count = people(0, 200, 2, weighted), people(0, 0), 200
        self.class_weight, self.followed, self.lam = {"bee": 2} if weighted else {}, {}, LAM
        self.keeps_archive, self.sides = archive, {}
        if origin == "loop":
            self.from_a_loop(regions, merge, split)
            return
        shift, shares = "regions" if regions else "group", [8, 1, 1] if split else None
        if origin == "python":
            Run.train(
                self.table,
                self.folder,
                dataset={"weight": "weight", "scale": False, "split": shares},
                shift={"name": shift} | ({"regions": 4} if regions else {}),
                keep={"share": 0.5, "merge": merge, "archive": archive},
                report={"scales": []},
                **{"lam": LAM, "S": 0.1, "effort": 0.2, "class_weight": self.class_weight},
            )
            return
        self.table.to_csv(self.place / "first.csv", index=False)
        words = (
            "train dataset=table dataset.path=first.csv dataset.weight=weight dataset.scale=false "
            f"shift={shift} S=0.1 lam={LAM} effort=0.2 keep.share=0.5 keep.merge={merge} "
            f"keep.archive={archive} report.scales=[] output_dir=run"
        ).split()
        more = ["shift.regions=4"] * regions + ["dataset.split=[8,1,1]"] * split
        succeed(self.place, *words, *more, *["class_weight={bee:2}"] * weighted)

    def from_a_loop(self, regions, merge, split):
        table, network = self.table, torch.nn.Sequential(torch.nn.Linear(3, 2))
        screen_model(
            network,
            loader_of(table),
            LAM,
            RegionShift(4, 0.9, 1.1) if regions else GroupShift(table.label, 0.9, 1.1),
            sample_weight=table.weight.values,
            class_weight=self.class_weight,
            ids=table.id,
            validation=loader_of(people(10**6, 30)) if split else None,
            output_dir=self.folder,
            archive=self.keeps_archive,
            **{"share": 0.5, "merge": merge, "effort": 0.2, "advice": False},
        )

    @property
    def has_archive(self):
        return (self.folder / "archive.safetensors").exists()

    @rule(
        added=st.sampled_from([0, 6, 24]),
        classes=st.sampled_from([2, 2, 3]),
        forgotten=st.integers(0, 3),
        fixed=st.integers(0, 2),
        way=st.sampled_from(["python", "command", "killed"]),
        rename=st.integers(0, 14),
    )
    def update(self, added, classes, forgotten, fixed, way, rename):
        table, before = self.table.copy(), contents(self.folder)
        chosen = table.sample(forgotten + fixed + (not added), random_state=self.count)
        gone, fixes = chosen[fixed:], dict.fromkeys(chosen[:fixed].id, "ant")
        table.loc[chosen[:fixed].index, "label"] = "ant"
        batch = people(self.count, added, classes, self.weighted) if added else None
        self.count += added + 1
        had_archive = self.has_archive
        if way == "python":
            refusal = self.in_python(batch, fixes, list(gone.id))
        else:
            refusal = self.by_command(batch, fixes, gone.id, rename if way == "killed" else None)
        if refusal:
            assert not had_archive, refusal
            assert any(words in refusal for words in REFUSALS), refusal
            assert contents(self.folder) == before
            return
        self.table = pd.concat([table.drop(gone.index), batch], ignore_index=True)
        self.gone = pd.concat([self.gone, gone])
        if had_archive:
            trained = self.trained()
            Run.open(self.folder).certificate.verify(trained[FEATURES].values, trained.label)

    def as_read(self, batch):
        """A loop's run takes embeddings, and a table's run takes a table."""
        columns = {name: batch[name].to_numpy(str) for name in ("label", "id")}
        return columns | {"X": batch[FEATURES].values, "weight": batch.weight.values}

    def in_python(self, batch, fixes, gone):
        add = batch if batch is None or self.origin != "loop" else self.as_read(batch)
        try:
            Run.open(self.folder).update(add, fixes, gone)
        except InputError as error:
            return str(error)
        return ""

    def by_command(self, batch, fixes, gone, rename):
        words = ["update", "kept=run"]
        if batch is not None and self.origin == "loop":
            np.savez(self.place / (name := f"batch{self.count}.npz"), **self.as_read(batch))
        elif batch is not None:
            batch.to_csv(self.place / (name := f"batch{self.count}.csv"), index=False)
        words += [f"add={name}"] if batch is not None else []
        if fixes:
            pd.Series(fixes, name="label").to_csv(self.place / "fixes.csv", index_label="id")
            words.append("relabel=fixes.csv")
        if len(gone):
            (self.place / "ids.txt").write_text("\n".join(gone))
            words.append("forget=ids.txt")
        code = KILLED
        if rename is not None:
            code, output = command(self.place, *words, before=killed_before_rename(rename))
        if code == KILLED:
            code, output = command(self.place, *words)
        return output if code else ""

    @rule(factor=st.sampled_from([1.05, 3]), lam=st.sampled_from([None, 8]), way=st.booleans())
    def refit_in_place(self, factor, lam, way):
        if way:
            words = f"class_factors={{ant:{factor}}}", f"lam={lam or 'null'}", "output_dir=run"
            code, refusal = command(self.place, "refit", "kept=run", *words)
        else:
            try:
                code = not Run.open(self.folder).refit(
                    {"ant": factor}, lam=lam, output_dir=self.folder
                )
            except InputError as error:
                code, refusal = 1, str(error)
        if code:
            assert not self.has_archive, refusal
            assert any(words in refusal for words in REFUSALS), refusal
        else:
            self.followed, self.lam = {"ant": factor}, lam or self.lam

    @precondition(lambda self: self.keeps_archive)
    @rule()
    def move_the_archive(self):
        here, there = self.folder / "archive.safetensors", self.place / "cold"
        if here.exists():
            here.rename(there)
        else:  # it has missed what happened in the meantime
            gone = self.table[:1]
            run = Run.open(self.folder).update(forget=list(gone.id), archive=there)
            self.table, self.gone = self.table[1:], pd.concat([self.gone, gone])
            assert run.certificate is not None
            there.unlink()

    def trained(self):
        listed = pd.read_csv(self.folder / "samples.csv").set_index("id").loc[self.table.id]
        for name, side in listed.split.items():
            assert self.sides.setdefault(name, side) == side
        return self.table[(listed.split == "train").values]

    @invariant()
    def the_model_is_a_fresh_fit(self):
        own = self.trained()
        factors = [self.class_weight.get(n, 1) * self.followed.get(n, 1) for n in own.label]
        weights = own.weight.values * factors
        fresh = fit_svm(own[FEATURES].values, own.label, self.lam, weights, multi_class="ovo")
        np.testing.assert_allclose(beta_of(Run.open(self.folder).model), beta_of(fresh), atol=1e-4)

    @invariant()
    def no_byte_of_a_forgotten_sample_is_left(self):
        values = self.gone[FEATURES].values
        traces = [name.encode() for name in self.gone.id]
        traces += [own.tobytes() for own in (*values.ravel(), *values.astype("f"))]
        for path in filter(Path.is_file, self.folder.rglob("*")):
            content = path.read_bytes()
            assert not [trace for trace in traces if trace in content], path

    def teardown(self):
        shutil.rmtree(getattr(self, "place", "none"), ignore_errors=True)


class LivingRegression(RuleBasedStateMachine):
    @initialize(from_loop=st.booleans(), regions=st.booleans(), archive=st.booleans())
    def begin(self, from_loop, regions, archive):
        self.folder, self.table, self.count = Path(tempfile.mkdtemp()), priced(0, 150), 150
        self.from_loop, self.has_archive, self.lam = from_loop, archive, LAM
        table, terms = self.table, {"loss": TUBE, "effort": 0.2}
        self.target = Target(0.1, table.label.median(), table.label.std(ddof=0))
        if from_loop:
            terms |= {"ids": table.id, "output_dir": self.folder, "archive": archive, "share": 0.5}
            network = torch.nn.Sequential(torch.nn.Linear(3, 1))
            screen_model(network, loader_of(table), LAM, RegionShift(3, 0.9, 1.1), **terms)
            return
        terms |= {"keep": {"share": 0.5, "archive": archive}, "report": {"scales": []}}
        dataset = {"scale": False} | ({"ignore": ["town"]} if regions else {"group": "town"})
        shift = {"name": "regions", "regions": 3} if regions else "group"
        Run.train(table, self.folder, dataset=dataset, shift=shift, lam=LAM, S=0.1, **terms)

    def attempt(self, change):
        before = contents(self.folder)
        try:
            return change(Run.open(self.folder))
        except UnprovenRefitError:
            assert not self.has_archive
            assert contents(self.folder) == before

    @rule(added=st.sampled_from([0, 5]), forgotten=st.integers(0, 2), fixed=st.integers(0, 2))
    def update(self, added, forgotten, fixed):
        table = self.table.copy()
        chosen = table.sample(forgotten + fixed + (not added), random_state=self.count)
        gone, fixes = chosen[fixed:], dict(zip(chosen.id, chosen.label[:fixed] + 7.5, strict=False))
        table.loc[chosen.index[:fixed], "label"] += 7.5
        add = batch = priced(self.count, added) if added else None
        if added and self.from_loop:
            add = {"X": batch[FEATURES].values, "label": batch.label, "id": batch.id.to_numpy(str)}
        self.count += added + 1
        if self.attempt(lambda run: run.update(add, fixes, list(gone.id))):
            self.table = pd.concat([table.drop(gone.index), batch], ignore_index=True)

    @rule(lam=st.sampled_from([5.2, 8]))
    def refit_in_place(self, lam):
        if self.attempt(lambda run: run.refit(lam=lam, output_dir=self.folder)):
            self.lam = lam

    @invariant()
    def the_model_is_a_fresh_fit(self):
        X, model = self.table[FEATURES].values, Run.open(self.folder).model
        fresh = fit_svm(X, self.table.label, self.lam, loss=TUBE, epsilon=self.target)
        np.testing.assert_allclose(model.predict(torch.tensor(X)), fresh.predict(X), atol=2e-3)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", "none"), ignore_errors=True)


class LongLivingRun(LivingRun):
    pass


TestLivingRun = pytest.mark.slow(LivingRun.TestCase)
TestLivingRun.settings = settings(max_examples=4, stateful_step_count=4)
TestLivingRegression = pytest.mark.slow(LivingRegression.TestCase)
TestLivingRegression.settings = settings(max_examples=5, stateful_step_count=4)
TestLongLivingRun = pytest.mark.thorough(LongLivingRun.TestCase)
TestLongLivingRun.settings = settings(max_examples=25, stateful_step_count=7)
