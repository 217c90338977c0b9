"""Runs many small tasks in parallel and keeps each result, so that a stopped run resumes."""

import argparse
import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def arguments(description, replicates):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    return parser


def _work(function, task):
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(**task)


def run(function, tasks, args):
    """A table of the rows that `function(**task)` returns, each with its task's fields."""
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"{function.__name__}.jsonl"
    # What follows the last newline was cut short by an interruption.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    if path.exists():
        os.truncate(path, sum(len(line) + 1 for line in lines))
    done = {json.dumps(task): rows for task, rows in map(json.loads, lines)}
    todo = [task for task in tasks if json.dumps(task) not in done]
    pool = ProcessPoolExecutor(args.jobs)
    try:
        futures = {pool.submit(_work, function, task): task for task in todo}
        with path.open("a", newline="\n") as file:
            for future in tqdm(as_completed(futures), function.__name__, len(todo), disable=None):
                task = futures[future]
                rows = done[json.dumps(task)] = future.result()
                print(json.dumps([task, rows], default=np.generic.item), file=file, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return pd.DataFrame([task | row for task in tasks for row in done[json.dumps(task)]])


def mean_and_error(values, digits=3):
    """The mean, with its Monte Carlo standard error in brackets."""
    values = pd.Series(values, dtype=float).dropna()
    if values.empty:
        return ""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def show(title, table):
    """Print a table as Markdown."""
    table = table.reset_index().fillna("")
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    print(f"\n### {title}\n")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")
