"""Divide the parameters into blocks, and the steps among the blocks.

A tangent costs only the layers after the first one it touches. So a language model's steps go
mostly to its late layers, and to its head, whose directions are nearly free. An occasional step
on all the parameters reaches the rest.
"""

from __future__ import annotations

from .._directions.batch import Params
from .._directions.whitening import InputStatistics
from .._oracle.survey import Survey
from .memory import Block, Plan

LATE = 0.6  # the share of the linear layers that come before the late block
HEAD_SHARE = 1.0
ALL_SHARE = 1 / 32


def make_plan(survey: Survey, params: Params, old: Plan | None) -> Plan:
    """Plan from a survey. Whatever still holds of the `old` plan is kept."""
    used = sorted({*survey.used, *(old.used if old else ())} & params.keys())
    language_model = survey.reads_tokens and survey.layers >= 6
    blocks = [Block("all", used, share=1.0, lane_bytes=survey.lane_bytes)]
    if language_model:
        blocks += _cheap_blocks(survey, params)
        covered = {index for block in blocks[1:] for index in block.members}
        rest_is_small = all(params[index].ndim < 2 for index in set(used) - covered)
        if blocks[-1].name == "late" or (covered and rest_is_small):
            blocks[0].share, blocks[0].credit = ALL_SHARE, 0.25
    inputs = {index: InputStatistics.from_sums(sums) for index, sums in survey.input_sums.items()}
    if old is not None:
        inputs |= {index: kept for index, kept in old.inputs.items() if index in params}
        known = {(block.name, *block.members): block for block in old.blocks}
        blocks = [known.get((block.name, *block.members), block) for block in blocks]
    idle = sorted(survey.depth.keys() - used)
    per_token = survey.loss_rows > 1
    return Plan(
        list(params), used, idle, blocks, inputs, language_model, per_token, survey.weight_bytes
    )


def _cheap_blocks(survey: Survey, params: Params) -> list[Block]:
    late = [i for i in survey.used if survey.depth.get(i, 0) >= LATE * survey.layers]
    head = [i for i in late if survey.lengths.get(i) == 1]
    # A narrow layer, like LoRA's A, reaches the loss only through what its partner has learnt.
    wide = [
        i for i in late if survey.lengths.get(i, 1) > 1 and 16 * len(params[i]) > params[i].shape[1]
    ]
    others = [i for i in late if i not in head and params[i].ndim > 1]
    separable = survey.loss_rows > 0
    blocks = [
        Block("head", head, HEAD_SHARE, credit=0.75, per_example=separable),
        Block("late", wide or others, 1.0, 0.0, separable and bool(wide), survey.lane_bytes),
    ]
    return [block for block in blocks if block.members]


def next_block(blocks: list[Block]) -> Block:
    """Smooth weighted round robin."""
    total = sum(block.share for block in blocks)
    for block in blocks:
        block.credit += block.share / total
    chosen = max(blocks, key=lambda block: block.credit)
    chosen.credit -= 1
    return chosen
