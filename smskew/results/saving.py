"""Saving results, with or without their data."""

from __future__ import annotations

import copy
from typing import Any, Self

from smskew import storage
from smskew.problem import Problem


class Saving(storage.Rebuilt):
    """How a results class is stored."""

    model: Any
    _problem: Problem
    #: The estimator's record, which is the last argument of the constructor.
    _OUTCOME = "_fit"
    #: Cached values that need the rows, and are kept when those go.
    _SURVIVORS: tuple[str, ...] = ("llf", "_effects")

    def _rebuild(self, state: dict[str, Any]) -> None:
        build: Any = type(self).__init__
        build(self, state["model"], state["_problem"], state[self._OUTCOME])

    def _keeps(self, name: str) -> bool:
        lasting = name in self._SURVIVORS and not self._problem.has_data
        return lasting or super()._keeps(name)

    def _survivors(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._SURVIVORS}

    def remove_data(self) -> None:
        """Discard the fitted rows, so that the results can be stored without them.

        The estimates, tests of them, the summary and ``predict(new)`` still work, and
        so does ``forecast`` for new subjects or with ``history``. The group labels
        and the predicted effects stay. The model that was fitted keeps its own data.
        """
        if not self._problem.has_data:
            return
        survivors, problem = self._survivors(), self._problem.without_data()
        arrays = ("endog", "exog", "exog_re")
        own = {k: v for k, v in self.model._state().items() if k not in arrays}
        model = object.__new__(type(self.model))
        model.__setstate__(own | {"_problem": problem})
        state = self._state() | survivors | {"model": model, "_problem": problem}
        vars(self).clear()
        self.__setstate__(state)

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Pickle the results in a format that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Save them as after :meth:`remove_data`. This object is not changed.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        storage.write(saved, fname)

    @classmethod
    def load(cls, fname: storage.File) -> Self:
        """Open saved results. That runs code, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What :meth:`save` wrote.

        Returns
        -------
        The results that were saved.
        """
        return storage.load(fname)
