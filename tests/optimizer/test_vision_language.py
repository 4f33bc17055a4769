"""A vision-language model learns, whichever part of it trains."""

import peft
import pytest
import torch
import transformers as hf

from tests.helpers import trainable
from torch_subucb import SubspaceUCB, add_lora

pytestmark = pytest.mark.filterwarnings("ignore:The closure needs more of the model's early")
IMAGE, START, END = 63, 61, 62
SIZES = {"hidden_size": 32, "intermediate_size": 64, "initializer_range": 0.15}
TEXT = SIZES | {"vocab_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
TEXT |= {"num_key_value_heads": 2, "bos_token_id": 1, "eos_token_id": 2}


def llava():
    vision = SIZES | {"num_hidden_layers": 3, "num_attention_heads": 2}
    vision |= {"model_type": "clip_vision_model", "image_size": 8, "patch_size": 4}
    text = TEXT | {"model_type": "llama"}
    config = hf.LlavaConfig(text_config=text, vision_config=vision, image_token_index=IMAGE)
    return hf.LlavaForConditionalGeneration(config)


def qwen():
    vision = SIZES | {"depth": 2, "num_heads": 2, "patch_size": 4, "out_hidden_size": 32}
    vision |= {"window_size": 16, "fullatt_block_indexes": [1]}
    text = TEXT | {"rope_parameters": {"rope_type": "default", "mrope_section": [2, 3, 3]}}
    tokens = {"image_token_id": IMAGE, "video_token_id": 60, "vision_start_token_id": START}
    config = hf.Qwen2_5_VLConfig(text_config=text, vision_config=vision, **tokens)
    return hf.Qwen2_5_VLForConditionalGeneration(config)


def batch(build, size):
    """A picture decides the last token. Qwen's are of two sizes, and its tower flattens them."""
    pictures = torch.randn(4, 192, generator=torch.Generator().manual_seed(0))
    kinds = torch.randint(4, (size,))
    tokens = [4] * size if build is llava else (2 + 2 * torch.randint(2, (size,))).tolist()
    rows = zip(tokens, kinds.tolist(), strict=True)
    ids = torch.tensor([[START, *[IMAGE] * n, END, *[20] * (5 - n), 10 + k] for n, k in rows])
    inputs = {"input_ids": ids, "labels": ids.masked_fill(torch.arange(8) < 7, -100)}
    if build is llava:
        pixels = pictures[kinds].view(size, 3, 8, 8)
    else:
        pixels = pictures[kinds, :96].repeat_interleave(4 * torch.tensor(tokens), 0)
        inputs["image_grid_thw"] = torch.tensor([[1, 4, n] for n in tokens])
        inputs["mm_token_type_ids"] = (ids == IMAGE).int()
    return inputs | {"pixel_values": pixels + 0.3 * torch.randn_like(pixels)}


PARTS = {
    "text": r".*language_model.*_proj",
    "projector": r".*(projector\.linear_\d|merger\.mlp\.[02])",
    "tower": r".*(vision_tower|visual\.blocks).*(proj|qkv|fc\d)",
}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("build", [llava, qwen])
def test_it_gains_a_third_of_what_adamw_does(build, part):
    def gain(kind):
        torch.manual_seed(0)
        model = add_lora(build(), peft.LoraConfig(target_modules=PARTS[part])).eval()
        held_out, batches = batch(build, 64), [batch(build, 16) for _ in range(16)]
        start, optimizer = model(**held_out).loss.item(), kind(trainable(model))
        for own in batches:

            def closure(own=own):
                optimizer.zero_grad()
                (loss := model(**own).loss).backward()
                return loss

            optimizer.step(closure)
        return start - model(**held_out).loss.item()

    own, adamw = gain(SubspaceUCB), gain(lambda params: torch.optim.AdamW(params, 1e-2))
    assert own > adamw / 3 > 0
