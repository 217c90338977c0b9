"""The progress bar of a fit: its stage, and the best model so far."""

from tqdm import tqdm

from geofpca.errors import counted

from .choice import Choice


class Progress:
    def __init__(self, shown: bool) -> None:
        layout = "{desc} [{elapsed}, {n} fitted]{postfix}"
        self.bar = tqdm(desc="Fitting", bar_format=layout, delay=1, leave=False, disable=not shown)

    def stage(self, name: str) -> None:
        self.bar.set_description_str(name, refresh=False)
        self.bar.update(0)

    def step(self) -> None:
        self.bar.update()

    def leads(self, choice: Choice, n_basis: int, n_components: int) -> None:
        parts = [counted(n_components, "component"), f"n_basis {n_basis}"]
        parts = [f"shrinkage {choice.shrinkage:g}"] if choice.shrinkage else parts
        parts += ["knots at visits"] * (choice.knots == "visits")
        parts += [f"{'+'.join(choice.noise)} noise"] * bool(choice.noise)
        self.bar.set_postfix_str(f"best: {', '.join(parts)}", refresh=False)
