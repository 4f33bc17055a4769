"""`SubspaceUCB` checks its options, keeps its state, and hands each step to a rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import (
    checked_sizes,
    require_choice,
    require_count,
    require_number,
    require_positive,
    size_at,
)
from .._directions.moves import Move, Rounder
from .._directions.pieces import is_factored
from .._directions.sketches import SKETCHES
from .._directions.streams import derive
from .._hooks.closures import Closure
from .._hooks.model import Model
from .._hooks.options import Options, Selectors, checked_selectors
from .._hooks.structure import Reverse
from .._hooks.survey import survey
from .._hooks.surveyor import Surveyor
from .._rules.closure_objective import ClosureObjective
from .._rules.default import allows_by_example, closure_step
from .._rules.report import StepReport
from .._rules.settings import AVERAGING, Reading, Settings
from .._rules.state import State
from .averaging import add_to_average, swap_in_average, swap_out_average
from .base import Context, ForwardOptimizer, Outcome
from .description import Description
from .explain import described, notes
from .migrations import migrated
from .schema import from_plain, to_plain
from .state_dict import STATES, VERSION

Sketch = Literal["gaussian", "hashing", "haar"]
Rule = Literal["adaptive", "by-example", "shared", "deterministic", "algorithm-3"]
Oracle = Literal["jvp", "finite-difference"]


class SubspaceUCB(ForwardOptimizer):
    """Minimise a loss with no backward pass through the model's depth, and no rate to tune.

    Gaussian directions explore in forward mode, and teach a bandit how each sublayer moves the
    model's output. The bandit chooses a direction for every example or token, and a line search
    guards the step. Reverse mode runs through the loss and the head, and inside each sublayer: its
    attention or gate, and its last linear layer. No gradient passes from one sublayer into another,
    and a kernel needs no backward of its own.
    The closure runs several times a step, and must use the same batch each time.

    Args:
        params: Parameters or parameter groups. A group may set `lr` and `weight_decay`.
        lr: Multiplies the automatic step.
        reverse: How far reverse mode reaches under the by-example rule. With "head", nothing in a
            block runs backward. "all" gives the true gradient in the blocks that train.
        rule: "adaptive" takes "by-example" if the closure trains linear modules, and otherwise
            "shared" or "deterministic". "algorithm-3" is the paper's, at any size.
        directions: p, or a sequence with one value a step, of which the last repeats.
            By default the first steps explore, and later ones ever less often, down to one in 16.
        window: How many recent steps are remembered. By default 60 by the sublayers' bandits, 8
            with shared directions, and up to 64 on a deterministic objective.
        ucb: If False, the bandit's direction is one more random one.
        regulariser: λ of the paper's ridge estimate and confidence bound. By default 1/d.
        averaging: μ, the share of the paper's bound on the gradient that each step keeps.
        reading: Of the paper. As in its "listing", a sketch's entries have the variance 1/p.
            "unit-columns" gives them 1/d. "prose" gives them 1, and takes U from (SᵀS)⁻¹Sᵀ∇f.
        sketch: "hashing" and "haar" are dense and unshaped: each direction takes as much memory
            as the parameters.
        oracle: "finite-difference" needs only values of the loss, at two passes a direction.
        weight_decay: λ of the penalty ½ λ ‖θ‖², as in `torch.optim.SGD`.
        seed: Of the private random streams. By default `torch.initial_seed()`.
        chunk_size: How many directions in the parameters share a pass. By default as many as fit
            near inference memory.
        process_group: The ranks that train together. By default all of `torch.distributed`,
            if it is initialised. False trains this rank alone.
        output: The linear layer whose input is read as the model's output, if `describe` shows a
            wrong guess. A module, or a pattern for the end of its name, or several.
        layers: Likewise, the hidden layers to train, or modules that hold them.
        skip_prefix: If False, every pass runs the frozen blocks before the first that trains.
        memory: The budget in bytes for what a step holds beside the model: the bandits, the
            weights that are read out of kernels, and activations. It decides how many of the late
            blocks train. By default a byte for each of the model's weights, from 64 MiB to 1 GiB.

    Example:
        >>> import torch
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = SubspaceUCB([x], seed=0)
        >>> for _ in range(5):
        ...     loss = optimizer.step(lambda: (x - 1).square().sum())
        >>> torch.allclose(x, torch.ones(3), atol=1e-3)
        True
    """

    _options = Options()
    _surveyor: Surveyor | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        reverse: Reverse = "sublayer",
        rule: Rule = "adaptive",
        directions: int | Sequence[int] | None = None,
        window: int | None = None,
        ucb: bool = True,
        regulariser: float | None = None,
        averaging: float = AVERAGING,
        reading: Reading = "listing",
        sketch: Sketch = "gaussian",
        oracle: Oracle = "jvp",
        weight_decay: float = 0.0,
        seed: int | None = None,
        chunk_size: int | None = None,
        process_group: Any = None,
        output: Selectors = None,
        layers: Selectors = None,
        skip_prefix: bool = True,
        memory: int | None = None,
    ) -> None:
        require_choice("skip_prefix", skip_prefix, (True, False))
        self._options = Options(
            checked_selectors("output", output),
            checked_selectors("layers", layers),
            skip_prefix,
            _optional_count("memory", memory),
        )
        require_choice("reverse", reverse, get_args(Reverse))
        require_choice("ucb", ucb, (True, False))
        require_choice("sketch", sketch, SKETCHES)
        require_choice("oracle", oracle, ("jvp", "finite-difference"))
        require_choice("rule", rule, get_args(Rule))
        require_positive("regulariser", 1.0 if regulariser is None else regulariser)
        require_number("averaging", averaging)
        if averaging >= 1:
            raise ValueError(f"averaging must be below 1, not {averaging}.")
        require_choice("reading", reading, get_args(Reading))
        paper = regulariser, averaging, reading
        if rule != "algorithm-3" and paper != (None, AVERAGING, "listing"):
            raise ValueError(
                'regulariser, averaging and reading need rule="algorithm-3", or `from_paper`.'
            )
        if reverse != "sublayer" and not allows_by_example(rule, sketch, exact=oracle == "jvp"):
            raise ValueError("reverse acts on the by-example rule, which these options rule out.")
        defaults = {
            "lr": lr,
            "directions": None if directions is None else checked_sizes(directions),
            "window": _optional_count("window", window),
            "ucb": bool(ucb),
            "sketch": sketch,
            "oracle": oracle,
            "weight_decay": weight_decay,
            "seed": seed,
            "chunk_size": _optional_count("chunk_size", chunk_size),
            "rule": rule,
            "reverse": reverse,
            "regulariser": regulariser,
            "averaging": averaging,
            "reading": reading,
        }
        super().__init__(params, defaults, process_group)

    @classmethod
    def from_paper(
        cls, params: ParamsT, directions: int | Sequence[int], **options: Any
    ) -> SubspaceUCB:
        """Return Algorithm 3 as printed: λ = 1/d, M = d/p, μ = 0.8, β = 0.5, σ = 1e-8, α ≤ 1.

        Its directions are dense and its window grows to d of them, so it suits small deterministic
        problems. `rule="algorithm-3"` suits any size. `options` are the constructor's.
        """
        optimizer = cls(params, rule="algorithm-3", directions=checked_sizes(directions), **options)
        for settings in (optimizer.defaults, *optimizer.param_groups):
            settings["rule"] = "paper"
        return optimizer

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Both `load_state_dict` and unpickling come through here."""
        super().__setstate__(state)
        for group in self.param_groups:
            group.setdefault("reverse", self.defaults.setdefault("reverse", "sublayer"))
        run = self._run()
        memory = migrated(run["memory"], run.get("version"))
        states = run.pop(STATES, {}) | (memory.pop(STATES, {}) if memory else {})
        run.update(memory=memory, version=VERSION)
        params = self._all_params()
        for index, own in states.items():
            self.state[params[index][0]] = own

    def use_average(self, mode: bool = True) -> None:
        """Put the running average of the weights in the model, to evaluate it or to save it.

        The average usually has a lower loss than the latest weights. The next step goes on from
        the latest weights all the same, and so does the model if `mode` is False. Only the
        by-example rule keeps an average, and it keeps none of a large whole weight.
        """
        states = {param: own for param, own in self.state.items() if isinstance(param, Tensor)}
        (swap_in_average if mode else swap_out_average)(states)

    def describe(self, closure: Closure | None = None) -> Description:
        """Return what a step does with the closure: which layers train, and which do not.

        Given a `closure`, it looks at that one, and changes nothing. Otherwise it describes the
        latest step's.
        """
        (params, groups), state = self._trainable(), from_plain(self._run()["memory"]) or State()
        structure = self._surveyor.latest if self._surveyor else None
        if closure is not None:
            with self._context(closure, params, groups) as context:
                objective = self._objective(context, state)
                if objective.differencer is None:
                    structure = survey(context.replay, objective.moving, objective.surveyor.options)
                else:
                    state.plan = objective.make_plan(state.plan)
        elif self._model is None or self.last_step is None:
            raise ValueError("There is nothing to describe yet. Pass a closure.")
        return described(self._model or Model(), structure, params, groups, state, [self.state])

    def _objective(self, context: Context, state: State) -> ClosureObjective:
        settings, params, groups = self.param_groups[0], context.params, context.groups
        options = replace(self._options, reverse=settings["reverse"])
        if self._surveyor is None or self._surveyor.options != options:
            self._surveyor = Surveyor(options)
        state.place(params)
        lr = max(float(group["lr"]) for group in groups.values())
        return ClosureObjective(
            params,
            rates={i: float(group["lr"]) / lr if lr else 0.0 for i, group in groups.items()},
            decay={
                i: group["weight_decay"] for i, group in groups.items() if group["weight_decay"]
            },
            differencer=state.differencer if settings["oracle"] != "jvp" else None,
            replay=context.replay,
            surveyor=self._surveyor,
            rounder=Rounder(derive(context.seed, "rounding")),
            states={i: dict(self.state[x]) for i, x in params.items() if x in self.state},
        )

    def _find_step(self, context: Context) -> Outcome:
        self.use_average(False)
        options, state = self.param_groups[0], from_plain(context.memory) or State()
        objective, context.memory = self._objective(context, state), None
        names = "window ucb sketch chunk_size rule regulariser averaging reading".split()
        settings = Settings(
            lr=max(float(group["lr"]) for group in context.groups.values()),
            directions=size_at(options["directions"], context.step),
            seed=context.seed,
            step=context.step,
            memory=self._options.memory,
            **{name: options[name] for name in names if name in options},
        )
        if settings.lr > 0:
            trial, report = closure_step(objective, state, settings)
        else:
            objective.evaluate()
            trial, report = None, StepReport("zero learning rate", objective.loss)
        move = Move()
        if trial is not None:
            move = objective.move(trial.step.scaled(objective.rates))
            new_loss = trial.value - objective.penalty_change(trial.step)
            report = replace(report, reason="accepted", new_loss=new_loss)
            report = replace(report, step_size=trial.size, backtracks=trial.backtracks)
        context.replay.notes += notes(objective, state, report, trial, context.step)
        assert objective.loss_tensor is not None
        finish = partial(self._finish, objective, state, move.indices, report.rule)
        return Outcome(objective.loss_tensor, report, move, None, finish)

    def _finish(
        self, objective: ClosureObjective, state: State, moved: list[int], rule: Any
    ) -> None:
        try:
            if objective.at_commit is not None:
                objective.at_commit()
        finally:
            objective.at_commit, self._run()["memory"] = None, to_plain(state)
        for index, own in objective.states.items():
            self.state[objective.params[index]] = own
        params = [objective.params[index] for index in moved]
        if rule != "by-example":
            for param in params:  # its average would only lag behind this rule's steps
                self.state.get(param, {}).pop("average", None)
        elif params and objective.surveyor.latest is not None:
            whole = (layer.weight for layer in objective.surveyor.latest.layers if not layer.down)
            large = {index for index in whole if is_factored(objective.params[index])}
            kept = {x: self.state[x] for i, x in zip(moved, params, strict=True) if i not in large}
            add_to_average(kept, state.by_example.steps)


def _optional_count(name: str, value: int | None) -> int | None:
    if value is None:
        return None
    require_count(name, value)
    return int(value)
