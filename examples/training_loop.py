"""A plain training loop."""

from messages import accuracy, load_batches, load_model

from torch_subucb import SubspaceUCB

model = load_model()
optimizer = SubspaceUCB(model.parameters())
for epoch in range(4):
    for batch in load_batches():
        loss = optimizer.step(lambda: model(**batch).loss)
    optimizer.use_average()
    print(f"epoch {epoch}: loss {loss:.3f}, held-out accuracy {accuracy(model):.0%}")
print(optimizer.last_step)
