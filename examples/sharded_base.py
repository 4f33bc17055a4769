"""A frozen base that is spread over the ranks by FSDP2. Each rank keeps the adapters whole.

torchrun --nproc-per-node 2 examples/sharded_base.py
"""

import torch.distributed as dist
from messages import accuracy, collate, load_examples, load_model
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler

from torch_subucb import SubspaceUCB

dist.init_process_group()
model, examples = load_model(), load_examples("train")
adapters = {param for param in model.parameters() if param.requires_grad}
for module in (*model.get_base_model().bert.encoder.layer, model):
    fully_shard(module, ignored_params=adapters)

optimizer, sampler = SubspaceUCB(model.parameters()), DistributedSampler(examples)
for epoch in range(4):
    sampler.set_epoch(epoch)
    for batch in DataLoader(examples, 8, sampler=sampler, collate_fn=collate):
        optimizer.step(lambda: model(**batch).loss)

held_out = accuracy(model)  # every rank must take part in a pass
if dist.get_rank() == 0:
    print(f"held-out accuracy {held_out:.0%}")
dist.destroy_process_group()
