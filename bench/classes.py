"""Classes of embeddings, beside a Ledoit–Wolf model for each class, and one that they share.

The .npz file has `train`, `train_labels`, `test`, `test_labels`, and `other`: rows of no class.
"""

import argparse
from functools import partial

import numpy as np
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score

from bench.timing import against, header, row, side_by_side
from mvee_gpu import mvee_groups

TIME = 3
"""Times that of Ledoit–Wolf. The scores must be at least as good."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    data = dict(np.load(parser.parse_args().file))
    train, labels, known = data["train"], data["train_labels"], len(data["test"])
    rows, names = np.vstack([data["test"], data["other"]]), np.unique(labels)

    def scores(table: np.ndarray) -> tuple[float, float]:
        right = names[table[:known].argmin(axis=1)] == data["test_labels"]
        return roc_auc_score(np.arange(len(rows)) >= known, table.min(axis=1)), right.mean()

    def rivals() -> list[LedoitWolf]:
        return [LedoitWolf().fit(train[labels == name]) for name in names]

    theirs = scores(np.column_stack([each.mahalanobis(rows) for each in rivals()]))
    header("model", "AUROC", "accuracy", "seconds", f"times Ledoit–Wolf's ({TIME})")
    row("Ledoit–Wolf", *(f"{each:.3f}" for each in theirs), "", 1)
    means = np.array([train[labels == name].mean(axis=0) for name in names])
    residuals = train - means[np.searchsorted(names, labels)]
    shared = partial(LedoitWolf(assume_centered=True).fit, residuals)
    table = np.column_stack([shared().mahalanobis(rows - mean) for mean in means])
    base, once = side_by_side(rivals, shared, repeats=3)
    row("shared", *(f"{each:.3f}" for each in scores(table)), f"{once:.2f}", f"{once / base:.2f}")
    for radius in 0.1, 0.5, 2:
        fit = partial(mvee_groups, train, labels, min_radius=radius)
        pairs = zip(scores(fit().distances(rows)), theirs, strict=True)
        base, ours = side_by_side(rivals, fit, repeats=3)
        cells = (f"{each:.3f}" + " (missed)" * bool(each < least) for each, least in pairs)
        row(f"r = {radius}", *cells, f"{ours:.1f}", against(ours / base, TIME))


if __name__ == "__main__":
    main()
