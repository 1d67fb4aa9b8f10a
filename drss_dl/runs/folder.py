"""The one way in which results enter a folder, and are found there again."""

import logging
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from drss_dl._support.errors import InputError
from drss_dl._support.locks import holding
from drss_dl._support.storage import PathLike, digest_file, files_below, format_name, make_folder
from drss_dl.runs.manifest import Manifest
from drss_dl.runs.names import MANIFEST, PREVIOUS, SUSPECTS, WORKSPACE
from drss_dl.runs.signatures import TENSOR_FILES, recognised_files
from drss_dl.runs.switch import Switch, duplicate

log = logging.getLogger(__name__)


class RunFolder:
    """A folder with the files of one run. Any other files in it are the user's, and stay."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        self._switch, self._lock = Switch(self.path), FileLock(self.path / WORKSPACE / "lock")

    def locate(self, name: str) -> Path:
        return self._switch.locate(name)

    def earlier(self) -> list["RunFolder"]:
        """The runs that this one has replaced, the latest first."""
        numbered = [path for path in (self.path / PREVIOUS).glob("*") if path.name.isdecimal()]
        return [RunFolder(path) for path in sorted(numbered, key=lambda path: -int(path.name))]

    def was_interrupted(self, identity: str) -> bool:
        """Whether this very work has published its run here, and died before it could say so."""
        manifest = self._manifest()
        return self._switch.has_turned and manifest is not None and manifest.identity == identity

    def finish(self) -> None:
        """Complete what an interrupted command has left."""
        with self.locked():
            self._switch.finish()

    def locked(self) -> AbstractContextManager[None]:
        """No other writer can change the folder meanwhile."""
        make_folder(self.path / WORKSPACE)
        return holding(self._lock, "writing its results")

    def own_files(self, wanted: Iterable[str] = ()) -> set[str]:
        """The run's files, and any others of ours that have one of the `wanted` names."""
        manifest, recognised = self._manifest(), recognised_files(self.path)
        if manifest is None:
            return recognised
        damaged = {name for name in TENSOR_FILES if not format_name(self.locate(name))}
        listed = {name for name in manifest.files if self.locate(name).is_file()}
        changed = listed - self._intact(manifest) - {SUSPECTS}  # which is there to be edited
        return listed - (changed - recognised - damaged) | (recognised & set(wanted))

    def require_writable(self) -> None:
        nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
        try:
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(
                f"Cannot write the results to {self.path}: {error.strerror}."
            ) from None

    def check(
        self, wanted: Collection[str], inputs: Iterable[Path] = (), carry: Collection[str] = ()
    ) -> None:
        """Refuse to write these names if that would move an input or a file of the user's."""
        self.require_writable()
        own = self.own_files(wanted)
        for path in inputs:
            for name in (own | set(wanted)) - set(carry):
                if path.exists() and path.resolve() == (self.path / name).resolve():
                    raise InputError(
                        f"{path} is an input, and the results in {self.path} would displace it. "
                        "Choose another output_dir."
                    )
        for name in sorted(set(wanted) - own):
            if os.path.lexists(self.locate(name)) and not self._switch.is_link(name):
                raise InputError(
                    f"{self.path / name} was not written by drss-dl, or has been changed since, "
                    "and the results need its name. Move it, or choose another output_dir."
                )
        if own and (self.path / PREVIOUS).is_file():
            raise InputError(f"{self.path / PREVIOUS} is a file, where earlier runs need a folder.")

    @contextmanager
    def publish(
        self,
        identity: str,
        *,
        inputs: Iterable[Path] = (),
        carry: Collection[str] = (),
        over_draft: bool = False,
        discard: bool = False,
    ) -> Iterator[Path]:
        """Yield an empty folder, whose files replace the present run if the block succeeds.

        The run that is replaced moves whole to `previous/`, since its kept set may be all that is
        left of some data. No other writer can change the folder during the block.

        Args:
            identity: equal for two tries at the same work.
            inputs: files that the work has read, which must stay where they are.
            carry: files of the present run that also belong to the new one.
            over_draft: a present run of the same identity is a draft, and is not archived.
            discard: the present run holds what must be erased, and is not archived.
        """
        with self.locked():
            repeated = over_draft or self.was_interrupted(identity)
            self._switch.finish()
            stage = self._switch.new
            try:
                stage.mkdir(parents=True)
                yield stage
                self._turn(identity, inputs, carry, repeated, discard)
            except BaseException:
                with suppress(OSError):  # the next writer will finish it
                    self._switch.finish()
                raise
            if place := self._switch.finish():
                log.info("Moved the earlier results to %s.", place)

    def _turn(
        self,
        identity: str,
        inputs: Iterable[Path],
        carry: Collection[str],
        repeated: bool,
        discard: bool,
    ) -> None:
        stage, manifest = self._switch.new, self._manifest()
        written = files_below(stage)
        own = self.own_files(written)
        carried = (own & set(carry)) - set(written)
        self.check(written, inputs, carried)
        for name in carried:
            duplicate(self.path / name, stage / name)
        Manifest.write(stage, identity)
        superseded = own == carried or (
            repeated
            and manifest is not None
            and manifest.identity == identity
            and own <= self._intact(manifest)
        )
        self._switch.turn(
            own | ({MANIFEST} if manifest else set()), archive=not (superseded or discard)
        )

    def _manifest(self) -> Manifest | None:
        return Manifest.read(self.locate(MANIFEST))

    def _intact(self, manifest: Manifest) -> set[str]:
        return {
            name
            for name, digest in manifest.files.items()
            if self.locate(name).is_file() and digest_file(self.locate(name)) == digest
        }
