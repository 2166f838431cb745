"""The certificate of one call: its file is checked before the search, and written after it."""

import warnings
from dataclasses import replace
from pathlib import Path

from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.certificates.writing import certificate, complete
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.files.signature import Arrays
from dolfinx_mcc.model import AdmissibleSet, Model
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.settings import settings

# A certificate that would prove nothing gets this much more work, if the time limit allows.
_SPARE_WORK = 5.0


class CertificateFile:
    """Refuses a certificate now if none could be written, and sets time aside for it. Collective.

    Args:
        path: The file.
        admissible: The problem's controls.
        runtime: The call's.
        checkpoints: Files that it must not replace.

    Attributes:
        evidence: Where the search leaves its multipliers.
    """

    def __init__(
        self,
        path: storage.PathLike,
        admissible: AdmissibleSet,
        runtime: Runtime,
        checkpoints: list[storage.PathLike],
    ) -> None:
        storage.check_writable(runtime.team, path)
        if any(Path(path).resolve() == Path(other).resolve() for other in checkpoints):
            raise ValueError(f"The certificate would replace the checkpoint {path}. Rename one.")
        if not admissible.is_finite:
            raise ValueError("A certificate needs finite bounds. Give some, as narrow as you can.")
        self._path, self._runtime, self.evidence = path, runtime, Evidence(admissible)
        self._seconds = runtime.clock.set_aside(settings().share_of_certificate)

    def written(
        self, record: Record, model: Model, best: Design | None, solvers: list[str], beside: Arrays
    ) -> Record:
        """Write the evidence with some further arrays, and return a record that names the file."""

        def write() -> None:
            if not self._runtime.clock.interrupted:
                self._complete(model, best, record.history[-1].lower_bound, solvers)
            storage.write_arrays(self._path, certificate(self.evidence, model) | beside)

        try:
            self._runtime.lead(write)
        except (OSError, MemoryError, ArithmeticError, ValueError) as error:
            warnings.warn(
                f"The certificate {self._path} could not be written, and any older one is left as "
                f"it was. The result does not depend on it: {error!r}",
                stacklevel=4,
            )
            return record
        return replace(record, certificate=Path(self._path).resolve())

    def _complete(
        self, model: Model, best: Design | None, lower: float, solvers: list[str]
    ) -> None:
        before, policy = self._runtime.clock, settings()
        budget = max(policy.share_of_certificate * before.spent, policy.least_certificate_work)
        clock = before.afterwards(max(self._seconds, before.remaining) / 2, budget / 2)
        spare = before.afterwards(max(self._seconds, before.remaining), budget + _SPARE_WORK)
        runtime = replace(self._runtime.alone(), clock=clock)
        complete(self.evidence, model, best, lower, solvers, runtime, spare)
