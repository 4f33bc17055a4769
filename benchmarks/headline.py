"""The README's figure: MiniLM's learning curves beside AdamW, the head alone, MeZO and FZOO."""

from matplotlib.figure import Figure

from .backprop import MINILM, SHORT, first_loss, long_adamw, mean_curve, ours, tuned
from .common import save_figure
from .curves import curve

TITLES = ("LoRA, SST-2", "LoRA, TREC", "all weights, SST-2")
ZEROTH_ORDER = {"minilm-lora-trec": {"MeZO": 1e-2, "FZOO": 3e-2}}  # tuned for `SHORT`
COLOURS = {"SubspaceUCB": "C0", "AdamW": "k", "the head alone": "C2", "MeZO": "C1", "FZOO": "C3"}

if __name__ == "__main__":
    figure, lines = Figure(figsize=(11, 3.4), layout="constrained"), {}
    for axes, task, title in zip(figure.subplots(1, 3), MINILM, TITLES, strict=True):
        runs = {"SubspaceUCB": ours(task), "AdamW": [long_adamw(task)]}
        runs["the head alone"] = tuned(task, "head-only", SHORT)
        for name, lr in ZEROTH_ORDER.get(task, {}).items():
            runs[name] = [curve(task, name.lower(), lr, 0, SHORT)]
        for name, own in runs.items():
            losses = {0: first_loss(task)} | mean_curve(own)
            (lines[name],) = axes.plot(list(losses), list(losses.values()), ".-", c=COLOURS[name])
        axes.set(title=f"MiniLM, {title}", xlabel="CPU time, in forward passes")
    figure.axes[0].set_ylabel("validation loss")
    labels = [name if name == "SubspaceUCB" else f"{name}, tuned" for name in lines]
    figure.legend(lines.values(), labels, loc="outside upper center", ncols=5, frameon=False)
    save_figure(figure, "headline")
