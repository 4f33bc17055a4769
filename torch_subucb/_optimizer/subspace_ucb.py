"""The optimizer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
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
from .._directions.moves import Rounder
from .._directions.pieces import is_factored
from .._directions.sketches import SKETCHES
from .._directions.streams import derive
from .._oracle.findings import Findings
from .._oracle.replay.replay import Closure
from .._structure.description import Description
from .._structure.overrides import Overrides, Selectors, checked_selectors
from .averaging import add_to_average, swap_in_average, swap_out_average
from .base import Context, ForwardOptimizer, Outcome
from .closure_objective import ClosureObjective
from .explain import described, notes
from .migrations import migrated
from .report import StepReport
from .rules.default import default_step, survey
from .rules.paper import paper_step
from .schema import from_plain, to_plain
from .settings import AVERAGING, Reading, Settings
from .state import State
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
        rule: "adaptive" chooses among "by-example", "shared" and "deterministic", and may change
            its choice. Each of those pins one. "algorithm-3" is the paper's, at any size.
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
        chunk_size: How many directions share a pass. By default as many as fit near
            inference memory.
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

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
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
        self._overrides = Overrides(
            checked_selectors("output", output),
            checked_selectors("layers", layers),
            skip_prefix,
            _optional_count("memory", memory),
        )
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
            "regulariser": regulariser,
            "averaging": averaging,
            "reading": reading,
        }
        super().__init__(params, defaults, process_group)

    @classmethod
    def from_paper(
        cls, params: ParamsT, directions: int | Sequence[int], **options: Any
    ) -> SubspaceUCB:
        """Algorithm 3 as printed: λ = 1/d, M = d/p, μ = 0.8, β = 0.5, σ = 1e-8, α ≤ 1.

        Its directions are dense and its window grows to d of them, so it suits small deterministic
        problems. `rule="algorithm-3"` suits any size. `options` are the constructor's.
        """
        optimizer = cls(params, rule="algorithm-3", directions=checked_sizes(directions), **options)
        for settings in (optimizer.defaults, *optimizer.param_groups):
            settings["rule"] = "paper"
        return optimizer

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Both `load_state_dict` and unpickling come through here."""
        super().__setstate__(state)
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

    def _context(self, *args: Any, look: bool = False) -> Context:
        if not look:
            self.use_average(False)
        return super()._context(*args, look=look)

    def _commit(self, context: Context, outcome: Outcome) -> None:
        super()._commit(context, outcome)
        for index in outcome.move.indices if outcome.move else ():
            if index not in outcome.averaged:  # it would only lag behind another rule's steps
                self.state.get(context.params[index], {}).pop("average", None)
        if params := [context.params[index] for index in outcome.averaged]:
            add_to_average({x: self.state[x] for x in params}, outcome.memory["minibatch"]["steps"])

    def describe(self, closure: Closure | None = None) -> Description:
        """What a step does with the closure: its output, and which layers train and which do not.

        Given a `closure`, it looks at that one, and changes nothing. Otherwise it describes the
        latest step's.
        """
        params, groups = self._trainable()
        if closure is None:
            state = from_plain(self._run()["memory"]) or State()
        else:
            with self._own_arithmetic(params):
                context = self._context(closure, params, groups, look=True)
                state, objective, _ = self._prepare(context)
                survey(objective, state)
        options = self.param_groups[0]
        if state.plan is None and not (options["rule"] == "paper" and self._run()["steps"]):
            raise ValueError(
                "There is nothing to describe yet. Pass a closure whose loss is finite."
            )
        rates = {index: float(group["lr"]) for index, group in groups.items()}
        skips = self._overrides.skip_prefix and all((self._findings or Findings()).skips.values())
        latest = self.last_step.rule if self.last_step and closure is None else None
        overrides = replace(self._overrides, skip_prefix=skips)
        own = [self.state[param] for param in params.values() if param in self.state]
        return described(state, own, rates, options, overrides, latest)

    def _prepare(self, context: Context) -> tuple[State, ClosureObjective, Settings]:
        options, params = self.param_groups[0], context.params
        state: State = from_plain(context.memory) or State()
        state = state.resumed(params, lambda x: from_plain(to_plain(x)))
        state.place(params)
        context.oracle.replay.lift_no_grad = state.plan is not None and state.plan.lift_no_grad
        lr = max(float(group["lr"]) for group in context.groups.values())
        objective = ClosureObjective(
            params,
            rates={i: float(g["lr"]) / lr if lr else 0.0 for i, g in context.groups.items()},
            decay={i: g["weight_decay"] for i, g in context.groups.items() if g["weight_decay"]},
            differencer=state.differencer if options["oracle"] != "jvp" else None,
            oracle=context.oracle,
            rounder=Rounder(derive(context.seed, "rounding")),
            states={i: dict(self.state[x]) for i, x in params.items() if x in self.state},
        )
        settings = Settings(
            lr,
            size_at(options["directions"], context.step),
            seed=context.seed,
            step=context.step,
            skip_prefix=self._overrides.skip_prefix,
            memory=self._overrides.memory,
            **{name: options[name] for name in ("window", "ucb", "sketch", "chunk_size", "rule")},
            **{x: options[x] for x in ("regulariser", "averaging", "reading") if x in options},
        )
        return state, objective, settings

    def _find_step(self, context: Context) -> Outcome:
        state, objective, settings = self._prepare(context)
        options, lr = self.param_groups[0], settings.lr
        if lr > 0 and options["rule"] == "paper":
            trial, report = paper_step(objective, state.paper, settings)
        elif lr > 0:
            holds = state.plan is not None and state.plan.holds(context.params, context.step)
            if holds and not context.oracle.replay.findings.surveyed:  # the plan was loaded
                context.oracle.survey(differentiable=objective.differencer is None)
            trial, report = default_step(objective, state, settings)
        else:
            objective.evaluate()
            trial, report = None, StepReport("zero learning rate", objective.loss)
        move = None
        if trial is not None:
            move = objective.move(trial.step.scaled(objective.rates))
            report = replace(
                report,
                reason="accepted",
                new_loss=trial.value - objective.penalty_change(trial.step),
                step_size=trial.size,
                backtracks=trial.backtracks,
            )
        assert objective.loss_tensor is not None
        said = notes(objective, state, report, trial, settings)
        outcome = Outcome(objective.loss_tensor, report, move, to_plain(state), said)
        outcome.states = objective.states
        if move is not None and report.rule == "by-example" and not report.deterministic:
            assert state.plan is not None
            factors = state.plan.structure.factors
            outcome.averaged = [
                i for i in move.indices if i in factors or not is_factored(context.params[i])
            ]
        return outcome


def _optional_count(name: str, value: int | None) -> int | None:
    if value is None:
        return None
    require_count(name, value)
    return int(value)
