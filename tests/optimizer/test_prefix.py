"""Skipping the frozen prefix saves their time, and changes nothing else."""

import random
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_identical, flat, language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB

DEPTH = 8
NO_SKIP = "needs more of the model's early blocks"


def deep(name="llama", **changes):
    depth = {"gpt2": "n_layer", "t5": "num_layers"}.get(name, "num_hidden_layers")
    return language_model(name, **{depth: DEPTH}, **changes)


def stock(model, step, name="llama"):
    return model(**token_batch(name, step)).loss


def train(build, loss=stock, steps=4, **options):
    """The weights, each step's report, and what the generator draws next."""
    torch.manual_seed(0)
    random.seed(0)
    model, reports = build(), []
    optimizer = SubspaceUCB(model.parameters(), **options)
    for step in range(steps):
        optimizer.step(lambda step=step: loss(model, step))
        reports.append(optimizer.last_step)
    return flat(model), reports, torch.rand(())


def same_without(*args, **options):
    """Train, and check the result against a run that skips nothing."""
    weights, reports, draw = train(*args, **options)
    expected, plain, expected_draw = train(*args, **options, skip_prefix=False)
    assert any(report.accepted for report in reports)
    assert torch.allclose(weights, expected, rtol=0, atol=1e-6)
    assert [r.new_loss for r in reports] == pytest.approx([r.new_loss for r in plain], rel=1e-5)
    assert draw == expected_draw
    return [report.detour for report in reports]


def runs_in_a_step(model, loss=stock, **options):
    """How often each block ran in the third step, and how often the closure did."""
    optimizer, runs = SubspaceUCB(model.parameters(), **options), Counter()
    for step in range(2):
        optimizer.step(lambda step=step: loss(model, step))
    blocks = next(x for x in model.modules() if isinstance(x, nn.ModuleList))
    for number, block in enumerate(blocks):
        block.register_forward_hook(lambda *_, number=number: runs.update([number]))
    optimizer.step(lambda: loss(model, 2))
    return [runs[number] for number in range(DEPTH)], optimizer.last_step.calls


def lora(name="llama", **changes):
    return with_lora(deep(name, **changes), target_modules=["q_proj", "v_proj"])


def micro_batches(model, step):
    return stock(model, step) + stock(model, 100 + step)


@pytest.mark.parametrize("chunk_size", [None, 1])
@pytest.mark.parametrize(("loss", "flows"), [(stock, 1), (micro_batches, 2)])
def test_early_blocks_run_once_a_step(loss, flows, chunk_size):
    runs, calls = runs_in_a_step(lora(), loss, chunk_size=chunk_size)
    assert calls > 1
    assert runs == [flows * n for n in (1, 1, 1, 1, calls, calls, calls, calls)]


def test_a_trial_runs_them_if_it_moves_a_tied_embedding():
    runs, calls = runs_in_a_step(deep())
    assert runs == [calls - 1] * 4 + [calls] * 4  # only the pass for the local graphs skips them


@pytest.mark.parametrize(
    ("name", "adapter"),
    [("llama", False), ("bert", False), ("gpt2", True), ("t5", True), ("mixtral", True)],
)
@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_the_step_is_the_same(name, adapter):
    def build():
        targets = ["q_proj", "v_proj"] if name == "mixtral" else None
        return with_lora(deep(name), target_modules=targets) if adapter else deep(name)

    assert set(same_without(build, lambda model, step: stock(model, step, name))) == {None}


@pytest.mark.parametrize("loss", [stock, micro_batches])
def test_later_blocks_see_the_same_dropout_and_the_same_dropped_layers(loss):
    def build():
        return lora("opt", dropout=0.3, layerdrop=0.15).train()

    assert set(same_without(build, loss, chunk_size=2)) == {None}


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_pass_may_continue_from_the_cache_of_another():
    def loss(model, step):
        ids = token_batch("llama", step)["input_ids"]
        cache = model(input_ids=ids[:, :3], use_cache=True).past_key_values
        return model(input_ids=ids[:, 3:], labels=ids[:, 3:], past_key_values=cache).loss

    with pytest.warns(RuntimeWarning, match=NO_SKIP):
        assert same_without(lora, loss) == ["no skip"] * 4


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.linear = nn.BatchNorm1d(6), nn.Linear(6, 6)

    def forward(self, x):
        return x.mul_(0.9) + self.linear(self.norm(x)).tanh()


class Pure(Block):
    def forward(self, x):
        return x + self.linear(x).tanh()


class Tower(nn.Module):
    """Frozen blocks that write to their inputs, before one that trains."""

    def __init__(self, block=Block, frozen=3):
        super().__init__()
        self.blocks, self.head = nn.Sequential(*(block() for _ in range(4))), nn.Linear(6, 2)
        self.blocks[:frozen].requires_grad_(False)

    def forward(self, x):
        return self.head(self.blocks(x.clone()))


def classify(model, step):
    x = torch.randn(16, 6, generator=torch.Generator().manual_seed(step))
    return F.cross_entropy(model(x), (x[:, 0] > 0).long())


def test_blocks_may_write_to_their_inputs_and_their_buffers_move_once_a_step():
    models = []
    assert set(same_without(lambda: models.append(Tower()) or models[-1], classify, 1)) == {None}
    assert_identical(*(list(model.buffers()) for model in models))
    assert models[0].blocks[1].norm.num_batches_tracked == 1


def test_the_closures_own_vmap_stays_in_force():
    class Centring(Pure):
        def forward(self, x):
            return super().forward(x - x.mean(0))

    def loss(model, step):
        return classify(lambda x: model.head(torch.vmap(model.blocks)(x)), step)

    assert set(same_without(lambda: Tower(Centring, frozen=4), loss)) == {None}


def _hidden_state(model, step):
    output = model(**token_batch("llama", step), output_hidden_states=True)
    return output.loss + output.hidden_states[2].square().mean()


def _logged(model, step):
    output = model(**token_batch("llama", step), output_hidden_states=True)
    model.log = [state.detach().norm() for state in output.hidden_states]
    return output.loss


def _router(model, step):
    return model(**token_batch("mixtral", step), output_router_logits=True).loss


class _Gambler(Block):
    def forward(self, x):
        return super().forward(x) * random.uniform(0.5, 1)


def test_blocks_may_draw_from_pythons_generator():
    assert set(same_without(lambda: Tower(_Gambler), classify)) == {None}


def _hooked():
    """An adapter that the blocks do not hold."""
    model = Tower()
    model.adapter = nn.Linear(6, 6)
    model.blocks[2].register_forward_hook(lambda _, __, x: x + model.adapter(x))
    return model


class _Gated(Pure):
    def forward(self, x):
        return super().forward(x) * self.gate


def _gated(model, step):
    """The blocks are handed a value that depends on the head."""
    for block in model.blocks:
        block.gate = model.head.weight.mean().cos()
    return classify(model, step)


ENTANGLED = {
    "hidden states": (lora, _hidden_state),
    "a router's loss": (lambda: lora("mixtral", router_aux_loss_coef=0.1), _router),
}
HARMLESS = {
    "an attribute": (lambda: Tower(_Gated), _gated),
    "a hook": (_hooked, classify),
    "hidden states that are only logged": (lora, _logged),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_a_block_that_reads_what_moves_is_no_part_of_it(case):
    assert set(same_without(*HARMLESS[case])) == {None}


@pytest.mark.parametrize("case", ENTANGLED)
def test_blocks_that_leave_more_behind_are_not_skipped(case):
    with pytest.warns(RuntimeWarning, match=NO_SKIP) as warned:
        assert same_without(*ENTANGLED[case]) == ["no skip"] * 4
    assert sum(NO_SKIP in str(warning.message) for warning in warned) == 1


def test_a_closure_that_begins_to_fail_without_them_loses_no_step():
    def loss(model, step):
        output = model(**token_batch("llama", step), output_hidden_states=step >= 2)
        assert step < 2 or output.hidden_states[DEPTH].isfinite().all()
        return output.loss

    with pytest.warns(RuntimeWarning, match=NO_SKIP):
        assert same_without(lora, loss) == [None, None, "no skip", "no skip"]


def test_a_closure_that_begins_to_read_them_loses_no_step():
    def loss(model, step):
        x = torch.randn(16, 6, generator=torch.Generator().manual_seed(step))
        states = [x.clone()]
        for block in model.blocks:
            states = [*states * (step >= 2), block(states[-1])]
        extra = states[2].square().mean() if step >= 2 else 0
        return F.cross_entropy(model.head(states[-1]), (x[:, 0] > 0).long()) + extra

    assert set(same_without(lambda: Tower(Pure), loss)) == {None}


def test_a_closure_that_begins_to_want_a_routers_loss_gets_it_at_once():
    build, router = ENTANGLED["a router's loss"]
    with pytest.warns(RuntimeWarning, match=NO_SKIP):
        detours = same_without(build, lambda model, step: (router if step else stock)(model, step))
    assert detours == [None, *["no skip"] * 3]


def test_a_trial_that_alone_reads_a_skipped_result_is_run_again():
    def loss(model, step):
        x = torch.randn(16, 6, generator=torch.Generator().manual_seed(step))
        states = [x]
        for block in model.blocks:
            states.append(block(states[-1]))
        moved = not torch.equal(
            model.head.bias, seen.setdefault((model, step), +model.head.bias.data)
        )
        extra = 1e-3 * states[2].square().mean() if moved else 0
        return F.cross_entropy(model.head(states[-1]), (x[:, 0] > 0).long()) + extra

    seen = {}
    same_without(lambda: Tower(Pure), loss)


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("call", [1, 2])
def test_the_closures_own_error_is_raised(call, lasting):
    model, calls = lora(), Counter()
    optimizer = SubspaceUCB(model.parameters())
    for step in (-2, -1):
        optimizer.step(lambda step=step: stock(model, step))
    before = flat(model), optimizer.state["run"]

    def closure():
        loss, calls["all"] = stock(model, 1), calls["all"] + 1
        if calls["all"] == call or (lasting and calls["all"] > call):
            raise KeyError("mine")
        return loss

    with pytest.raises(KeyError, match="mine"):
        optimizer.step(closure)
    assert_identical(before, (flat(model), optimizer.state["run"]))
