"""A sweep's folder: which jobs to run, where each goes, and the table of how they ended."""

import itertools
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kweave.errors import InputError
from kweave.io.folder import locked
from kweave.reporting.dashboard.table import Row, label, write_table
from kweave.sweeps.orders import Order
from kweave.sweeps.plan import Draft, Plan
from kweave.sweeps.resume import Earlier, fingerprint


def run_sweep(plan: Plan, command: str) -> "Sweep":
    """Run every job of a plan that its folder does not hold yet."""
    drafts = [plan.draft(overrides) for overrides in plan.grid()]
    with open_sweep(plan, drafts, command) as sweep:
        sweep.run(drafts)
    return sweep


@contextmanager
def open_sweep(plan: Plan, drafts: Sequence[Draft], command: str) -> Iterator["Sweep"]:
    """Hold the sweep's folder, and leave its table and dashboard there however the sweep ends."""
    sound = [draft for draft in drafts if not isinstance(draft.config, InputError)]
    if not sound:
        raise InputError(str(drafts[0].config))
    folder = plan.folder(sound[0]).absolute()
    with locked(folder, "hydra.sweep.dir"):
        sweep = Sweep(plan, folder, command)
        try:
            yield sweep
        except KeyboardInterrupt:
            sweep.interrupted = True
        finally:
            sweep.publish()


class Sweep:
    """The jobs of one command."""

    def __init__(self, plan: Plan, folder: Path, command: str) -> None:
        self.plan, self.folder, self.command = plan, folder, command
        self.rows: list[Row] = []
        self.skipped = 0
        self.interrupted = False
        self._earlier = Earlier(folder)
        self._numbers = itertools.count()

    def run(self, drafts: Sequence[Draft]) -> list[Row]:
        orders = [self._place(draft) for draft in drafts]
        waiting = [order for order in orders if order.row.status == "pending"]
        write_table(self.rows, self.folder / "results.csv")
        for order in waiting:
            self._ended(order.run())
            if order.row.status == "interrupted":
                raise KeyboardInterrupt
        return [order.row for order in orders]

    def publish(self) -> None:
        write_table(self.rows, self.folder / "results.csv")

    def summary(self) -> str:
        counts = Counter(row.status for row in self.rows)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        skipped = f" ({self.skipped} skipped: done before)" if self.skipped else ""
        return f"{len(self.rows)} jobs: {tally}{skipped}\n  {self.folder / 'results.csv'}"

    def _place(self, draft: Draft) -> Order:
        """Give a job its row and folder, and settle it if it need not or cannot run."""
        config = {} if isinstance(draft.config, InputError) else draft.config
        mark = fingerprint(config or {"overrides": draft.overrides})
        known = self._earlier.claim(mark)
        folder = known or self._new_folder(draft)
        row = Row(folder.relative_to(self.folder).as_posix(), folder, draft.varied, draft.command)
        self.rows.append(row)
        order = Order(row, config, {"fingerprint": mark, "varied": draft.varied})
        if isinstance(draft.config, InputError):
            self._ended(order.fail(str(draft.config)))
        elif known and (result := self._earlier.finished(known)):
            row.take(result)
            self.skipped += 1
        return order

    def _new_folder(self, draft: Draft) -> Path:
        folders = (self.folder / self.plan.subfolder(draft, n) for n in self._numbers)
        folder = next(folder for folder in folders if folder not in self._earlier.taken)
        self._earlier.taken.add(folder)
        return folder

    def _ended(self, row: Row) -> None:
        write_table(self.rows, self.folder / "results.csv")
        print(f"job {row.name} {row.status}: {label(row.varied)}", flush=True)
        if row.error:
            print(f"error: {row.error}", file=sys.stderr)
