"""The loop that keeps the workers busy: ask, evaluate, tell."""

import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mads_tgp_jax._common.progress import progress_bar
from mads_tgp_jax.blackbox.decks.folders import Keeper, count_failed, drop_note
from mads_tgp_jax.blackbox.watch import OutputWatch
from mads_tgp_jax.blackbox.workers import Workers, outcomes_of
from mads_tgp_jax.engine.absent import AbsentOutputs
from mads_tgp_jax.engine.cases import Calls
from mads_tgp_jax.engine.cheap import CheapWatch
from mads_tgp_jax.engine.opening import review, revise
from mads_tgp_jax.engine.repeats import Controls, OutageError
from mads_tgp_jax.engine.signals import StopSignals
from mads_tgp_jax.engine.study import Status, Study
from mads_tgp_jax.mads.cache import key
from mads_tgp_jax.problem.cases import calls_of
from mads_tgp_jax.problem.evaluation import CONTROL, Outcome, Record

_FIRST_CALLS = 20  # If this many first evaluations all raise, fun has a bug.


class Scheduler:
    """Runs a study to its end: it asks for a point whenever a worker is free.

    A result is journaled at once, by the thread that delivers it, since the next proposal may take
    seconds. All else happens in the thread that called `run`.
    """

    def __init__(
        self, study: Study, workers: Workers, asks_to_stop: Callable[[], bool], progress: bool
    ) -> None:
        """`asks_to_stop` is called after each evaluation."""
        self._study, self._workers, self._asks_to_stop = study, workers, asks_to_stop
        self._progress, self._shown = progress, int(study.ledger.spent)
        self._running: dict[Future[list[Outcome]], tuple[list[Record], int]] = {}  # and the case
        self._calls = Calls(study, workers)
        # In order of arrival: journaled results, after each call's the list of them, and errors.
        self._arrived: deque[tuple[Record, Outcome] | list[Outcome] | BaseException] = deque()
        self._arriving = threading.RLock()  # held while a future moves from the one to the other
        self._wake = threading.Event()
        self._unfinished: list[Future[list[Outcome]]] = []  # when the run ended
        self._stop: Status | None = None
        self._error: BaseException | None = None
        # A journal with a result in it shows that fun can work.
        self._bug_watch = _BugWatch(0 if study.best else min(_FIRST_CALLS, study.options.max_evals))
        has_worked = any(not record.outcome.failed for record in study.records)
        self._output_watch = OutputWatch(
            has_worked, [*study.problem.outputs, *study.problem.goal.trees]
        )
        self._cheap_watch = CheapWatch(study.records)
        self._controls, study.watches_noise = Controls(study), False
        self._lost: list[Record] = []  # to an outage, whose points are to be run again
        self._absent = AbsentOutputs(study.problem)
        earlier = study.ledger.absent_outputs()
        self._absent.absent, self._absent.has_suited = earlier.absent, earlier.has_suited
        self._keeper = Keeper([deck.scratch for deck in workers.decks], study.records)
        for deck in workers.decks:
            deck.others_failures = count_failed(deck.scratch, but_for=study.records)

    def run(self) -> BaseException | None:
        """Returns the error that ended the run, if any.

        After a stop or an error, the evaluations in flight finish. Ctrl-C ends them.
        """
        study = self._study
        counts = {"total": study.options.max_evals, "initial": self._shown, "unit": "eval"}
        # The handlers stay until the programs in flight are ended, or a signal could orphan them.
        with StopSignals() as signals:
            try:
                with progress_bar(self._progress, **counts) as self._bar:
                    try:
                        self._recover()
                        study.take_over()
                        self._keep_busy(signals)
                    finally:
                        self._stop_listening()
                        self._collect()
                self._cheap_watch.conclude()
                if self._error is None and self._stop is None:
                    study.ledger.absent_outputs().check(1, 1)
            except KeyboardInterrupt:
                self._stop = Status.INTERRUPTED
            except BaseException as error:  # also sys.exit, in fun or in a signal handler
                self._error = error
            finally:
                self._workers.close(self._unfinished, self._stop is Status.INTERRUPTED)
                with closing(study):
                    self._withdraw_the_lost()
        if self._workers.decks:
            answer = study.answer()
            self._keeper.keep_only([answer.record, *answer.front])
        study.status = Status.ERROR if self._error else self._stop or study.status
        if signals.received not in (0, signal.SIGINT):
            return SystemExit(128 + signals.received)  # the shell's code for that signal
        return self._error

    def _recover(self) -> None:
        """Bring a deck's results to its rules' units, and take in those that the journal lacks."""
        study, journal = self._study, self._study.journal
        if journal is None or (deck := self._workers.true_deck) is None:
            return
        converted = []
        for record in study.ledger.true:
            if (outcome := deck.in_its_units(record.outcome)) is not record.outcome:
                converted.append(replace(record, outcome=study.problem.judge(record.x, outcome)))
            if error := self._output_watch.screened(outcome, is_cheap=False).exception:
                raise error
        if converted:
            revise(study, corrected=converted)
        is_new, calls = not journal.contents.header, calls_of(study.problem.goal)
        for params, outcome in deck.unrecorded(str(study.options.journal), is_new):
            x = study.problem.variables.point("a folder's note", params, is_row=True)
            cases = [i for i, call in enumerate(calls) if call.items() <= params.items()]
            if cases and (study.problem.noisy or key(x) not in study.ledger.told):
                begun = [r for r in study.pending.values() if len(calls) > 1 and (r.x == x).all()]
                record = begun[0] if begun else study.record_for(x)
                record = replace(record, outside=study.problem.excludes(x))
                if all(other.id != record.id for other in study.unsent):
                    study.pending[record.id] = record  # Other cases of it may be left to run.
                self._running[future := Future[list[Outcome]]()] = [record], cases[0]
                future.set_result([outcome])
                self._receive(future)
                self._collect()

    def _withdraw_the_lost(self) -> None:
        study, failures = self._study, self._controls.lost_to_outage()
        if self._bug_watch.has_found_a_bug:
            failures = [record for record in study.ledger.true if record.outcome.failed]
        if failures or self._lost:
            lost = [study.pending.pop(number) for number in {r.id: r for r in self._lost}]
            revise(study, withdrawn=failures, again=failures + lost)

    def _keep_busy(self, signals: StopSignals) -> None:
        while True:
            self._wake.clear()
            with self._arriving:
                busy = len(self._running)
            self._collect()
            is_free = busy < self._workers.count
            is_wanted = self._calls.waiting or not self._stop  # A begun design is finished.
            if is_free and is_wanted and not self._error and self._submit(signals):
                continue
            if not busy:
                return
            signals.wait_for(self._wake)

    def _submit(self, signals: StopSignals) -> bool:
        if signals.received:
            raise KeyboardInterrupt
        try:
            if not self._calls.waiting:
                if not (block := self._next_block()):
                    return False
                self._study.checkpoint()
                self._calls.add(block)
            block, case = self._calls.waiting.popleft()
            points = np.array([record.x for record in block])
            with signals.idle():
                future = self._workers.submit(points, block[0].cheap, case)
                self._running[future] = block, case
            future.add_done_callback(self._receive)
        except Exception as error:
            self._error = error
            return False
        return True

    def _next_block(self) -> list[Record]:
        """A control runs alone, unless of a suspect. Other calls might only feed an outage."""
        study = self._study
        suspects = {key(record.x) for record in study.suspects}
        if any(r.step == CONTROL and key(r.x) not in suspects for r in study.pending.values()):
            return []
        if (record := self._controls.due()) is None:
            block = list(islice(iter(study.ask, None), self._workers.block_size))
            if block or (record := self._controls.due()) is None:  # The run may have converged.
                return block
        return [control] if (control := study.ask_again(record)) else []

    def _receive(self, future: Future[list[Outcome]]) -> None:
        """Journal a finished block, and pass it on. Any thread may call it, and more than once."""
        with self._arriving:
            if future not in self._running:
                return
            block, case = self._running.pop(future)
            try:
                outcomes = outcomes_of(future, len(block))
                for asked, outcome in zip(block, outcomes, strict=True):
                    outcome = self._output_watch.screened(outcome, asked.cheap)
                    error = None
                    if (whole := self._calls.end(asked, case, outcome)) is not None:
                        record, error = self._study.receive(asked, whole)
                        self._arrived.extend([error] if error else [])
                        self._arrived.append((record, whole))
                    if outcome.folder and not error:
                        drop_note(Path(outcome.folder))
                self._arrived.append(outcomes)
            except CancelledError as error:  # A cluster has gone, and its calls with it.
                self._lost += block
                cause = f"the executor cancelled a call ({error!r}), which costs no budget"
                self._arrived.append(OutageError(f"{cause}: resume the run once it is back"))
            except BaseException as error:  # also sys.exit in a worker's thread
                self._arrived.append(error)
        self._wake.set()

    def _stop_listening(self) -> None:
        """The evaluations still in flight will be ended, which must not be journaled as failing."""
        with self._arriving:
            for future in [future for future in self._running if future.done()]:
                self._receive(future)
            self._unfinished, self._running = list(self._running), {}

    def _collect(self) -> None:
        while self._arrived:
            with self._keeping_errors():
                if isinstance(arrived := self._arrived.popleft(), BaseException):
                    raise arrived
                if isinstance(arrived, list):
                    self._output_watch.see(arrived)
                    continue
                record, outcome = arrived
                self._study.absorb(record)
                self._keeper.add([record, *review(self._study)])
                self._report(record, outcome)

    def _report(self, record: Record, outcome: Outcome) -> None:
        """`outcome` is as the worker gave it, with any exception still in it."""
        study = self._study
        # Under noise, or if a suspect is refuted, any point may yet turn out to be the answer.
        if not (study.problem.noisy or study.suspects):
            self._keeper.keep_only([study.best, *study.ledger.incumbents.front])
        self._bar.set_postfix_str(_describe(study), refresh=False)
        self._bar.update(int(study.ledger.spent) - self._shown)
        self._shown = int(study.ledger.spent)
        if record.cheap:
            self._cheap_watch.see(record)
        else:
            study.problem.require_one_meaning(record.x, outcome)
            self._absent.see([outcome]).check()
            self._bug_watch.watch(replace(outcome, error=record.outcome.error))
            self._controls.check()
        if self._asks_to_stop():
            self._stop = self._stop or Status.STOPPED_BY_CALLBACK

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        """One bad result must not lose those that arrived with it."""
        try:
            yield
        except Exception as error:
            self._error = self._error or error


class _BugWatch:
    """Watches the first evaluations for a `fun` that never works."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._seen = self._failed = self._raised = 0
        self.has_found_a_bug = False

    def watch(self, outcome: Outcome) -> None:
        self._seen += 1
        self._failed += outcome.error is not None
        self._raised += outcome.exception is not None
        if not self._seen == self._failed == self._length:
            return
        if self._raised == self._length and outcome.exception is not None:
            self.has_found_a_bug = True
            outcome.exception.add_note(
                f"The first {self._length} evaluations all raised, which suggests a bug in fun. "
                "They cost no budget, and a run that resumes makes them again. "
                "If these failures are expected, catch them and return None."
            )
            raise outcome.exception
        if self._length == _FIRST_CALLS:
            warnings.warn(
                f"the first {self._length} evaluations all failed or lacked an output "
                f"(the last: {outcome.error}); the run goes on",
                RuntimeWarning,
                stacklevel=7,
            )


def _describe(study: Study) -> str:
    best, goal = study.best, study.problem.goal
    if best is None:
        return "no complete evaluation yet"
    if not goal.feasible(best.outcome.c):
        return f"none feasible, violation {goal.largest_violation(best.outcome.c):.3g}"
    if study.incumbents.front:
        return f"{len(study.incumbents.front)} on the front"
    return f"best {goal.objectives[0]} {goal.signed(best.outcome.f):.10g}"
