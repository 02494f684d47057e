"""What ANDES does with one model, as stages of a pipeline. Whatever cannot be compiled stays ANDES's call."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from andes.core import Model

from cosim.core.types import Array
from cosim.simulate.andes.compiled import discrete
from cosim.simulate.andes.compiled.pipeline import Stage
from cosim.simulate.andes.compiled.tracing import ElementLoop, loop


class ModelStages:
    """`hooks` stand in for the model's numeric hooks of the same names."""

    def __init__(self, model: Any, iteration: Array, hooks: dict[str, Callable[[], None]]) -> None:
        self._model, self._iteration, self._hooks = model, iteration, hooks
        self._tds, self._time_s = model.system.TDS, model.system.dae.t
        self.left_to_andes: list[str] = []
        """Its generated functions and discrete parts that could not be compiled."""

    def services(self) -> list[Stage]:
        return self._unless_own("s_update_var", self._services)

    def flags(self) -> list[Stage]:
        def with_progress(check: Callable[..., None]) -> None:
            check(dae_t=self._time_s, niter=self._tds.niter, err=self._tds.mis[-1])

        if self._is_own("l_update_var"):
            return [partial(with_progress, self._model.l_update_var)]
        return self._checks("check_var", discrete.on_variables, self._time_s, with_progress)

    def rates(self) -> list[Stage]:
        return self._unless_own("f_update", partial(self._equations, "f", self._model.cache.states_and_ext))

    def limits(self) -> list[Stage]:
        def with_progress(check: Callable[..., None], **options: bool) -> None:
            check(niter=self._tds.niter, **options)

        if self._is_own("l_check_eq"):
            return [partial(with_progress, self._model.l_check_eq, init=False)]
        return self._checks("check_eq", discrete.on_equations, self._iteration, with_progress)

    def residuals(self) -> list[Stage]:
        return self._unless_own("g_update", partial(self._equations, "g", self._model.cache.algebs_and_ext))

    def observables(self) -> list[Stage]:
        return self._unless_own("b_update", self._observables)

    def derivatives(self) -> list[Stage]:
        return self._unless_own("j_update", self._derivatives)

    def _is_own(self, method: str) -> bool:
        return getattr(getattr(self._model, method), "__func__", None) is not getattr(Model, method)

    def _unless_own(self, method: str, stages: Callable[[], Iterator[Stage]]) -> list[Stage]:
        own = getattr(self._model, method)
        return [own] if self._is_own(method) else self._or_andes(method, stages, own)

    def _or_andes(self, name: str, stages: Callable[[], Any], andes_own: Stage) -> list[Stage]:
        try:
            return list(stages())
        except Exception:  # Code that is not plain NumPy refuses a stand-in in its own way.
            self.left_to_andes.append(f"{self._model.class_name}.{name}")
            return [andes_own]

    def _checks(self, method: str, loops: Any, progress: Array, in_python: Any) -> list[Stage]:
        stages = []
        for name, item in self._model.discrete.items():
            if getattr(item, f"has_{method}"):
                compiled = partial(loops, item, self._model.n, progress)
                stages += self._or_andes(name, compiled, partial(in_python, getattr(item, method)))
        return stages

    def _services(self) -> Iterator[Stage]:
        model, calls = self._model, self._model.calls
        for name, item in model.services_var_seq.items():
            if item.v_str is not None and callable(function := calls.s[name]):
                yield from self._assigned(name, partial(_as_tuple, function), model.s_args[name], [item.v])
        if model.services_var and callable(calls.sns):
            targets = [item.v for item in model.services_var_nonseq.values()]
            yield from self._assigned("sns_update", calls.sns, model.sns_args, targets)
        for item in model.services_var.values():
            if callable(item.v_numeric):
                numeric = partial(_as_tuple, self._with_inputs(item.v_numeric))
                yield partial(_assign, numeric, [item.v], ())
        if model.flags.sv_num is True:
            yield self._with_inputs(model.s_numeric_var)

    def _assigned(self, name: str, function: Any, inputs: list[Any], targets: list[Array]) -> list[Stage]:
        in_python = partial(_assign, function, targets, inputs)
        return self._or_andes(name, partial(assignments, function, inputs, targets), in_python)

    def _equations(self, kind: str, variables: dict[str, Any]) -> Iterator[Stage]:
        model = self._model
        if model._all_replaced:
            return
        if callable(function := getattr(model.calls, kind)):
            targets, adds = zip(*((item.e, item.e_inplace) for item in variables.values()), strict=True)
            yield from assignments(function, getattr(model, f"{kind}_args"), targets, adds)
        yield from self._numeric(kind)

    def _observables(self) -> Iterator[Stage]:
        model = self._model
        if callable(model.calls.b) and not model._all_replaced:
            yield from assignments(
                model.calls.b, model.b_args, [item.v for item in model.observables.values()]
            )

    def _derivatives(self) -> Iterator[Stage]:
        model = self._model
        if model._all_replaced:
            return
        for name, function in model.calls.j.items():
            targets = model.triplets.vjac[name][: len(model.calls.vjac[name])]
            yield from assignments(function, model.j_args[name], targets)
        yield from self._numeric("j")

    def _numeric(self, kind: str) -> Iterator[Stage]:
        name = f"{kind}_numeric"
        for owner in (self._model, *self._model.blocks.values()):
            if getattr(owner.flags, f"{kind}_num") is True:
                yield (owner is self._model and self._hooks.get(name)) or self._with_inputs(
                    getattr(owner, name)
                )

    def _with_inputs(self, hook: Callable[..., Any]) -> Callable[[], Any]:
        return partial(hook, **self._model.get_inputs())


def _as_tuple(function: Callable[..., Any], *inputs: Any) -> tuple[Any]:
    return (function(*inputs),)


def _assign(function: Callable[..., Any], targets: Sequence[Array], inputs: Sequence[Any]) -> None:
    for target, value in zip(targets, function(*inputs), strict=False):
        target[:] = value


def assignments(
    function: Callable[..., Any], inputs: Sequence[Any], targets: Sequence[Array], adds: Sequence[bool] = ()
) -> list[ElementLoop]:
    """One for each length among the targets, as a model may have terms for other devices than its own."""

    def body(size: int, *arrays: Any) -> None:
        # The product reads an input that is returned as it is, before any target changes.
        results = [1 * result for result in function(*arrays[: len(inputs)])]
        for place, target in enumerate(arrays[len(inputs) :]):
            if targets[place].size == size:
                target[:] = target + results[place] if adds and adds[place] else results[place]

    sizes = {np.size(target) for target in targets} - {0}
    return [loop(body, size, size, *inputs, *targets) for size in sorted(sizes)]
