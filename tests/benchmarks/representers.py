"""How near each learner's weights come to the true representer, against linear balance's.

    python -m tests.benchmarks.representers                  every design and learner, in about four minutes
    python -m tests.benchmarks.representers --rows 4000 --designs steps --learners RieszBoost

The figure is the mean squared error of the cross-fitted α, as a share of that of linear balance on all the rows.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import genriesz_df as grr

# The logit of the propensity, or the mean of a continuous treatment.
INDEXES = {
    "steps": lambda x: 1.6 * (x[0] > 0) * (x[1] > 0) - 1.2 * (x[2] > 0.5) + 0.8 * np.sign(x[0] * x[3]) - 0.1,
    "product and step": lambda x: 1.2 * np.tanh(x[0] * x[1]) + 1.5 * (x[2] > 0) - 0.75,
    "raw product": lambda x: 0.6 * x[0] * x[1] + 1.0 * (x[2] > 0.3) - 0.8 * (x[3] < -0.5),
    "checkerboard": lambda x: 1.3 * np.sign(x[0] * x[1]) + 0.3 * x[2],
    "curves": lambda x: 1.2 * np.sin(2 * x[0]) + 0.9 * np.abs(x[1]) - 0.7,
    "linear": lambda x: 0.5 * x[0] - 0.4 * x[1] + 0.3 * x[2],
}


def _boosted_classifier():
    from sklearn.ensemble import HistGradientBoostingClassifier

    return HistGradientBoostingClassifier(max_iter=30, max_depth=4, min_samples_leaf=50)


def _forest_classifier():
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(n_estimators=50, min_samples_leaf=15, max_features=0.6)


LEARNERS = {
    "RieszBoost": grr.RieszBoost,
    "RieszForest": grr.RieszForest,
    "RieszNet": grr.RieszNet,
    "boosted classifier": _boosted_classifier,
    "forest classifier": _forest_classifier,
}


def draw(design, estimand, rows, seed, covariates=5):
    """A formula, and a frame with the true representer `alpha`. The effect, or the average derivative, is 1."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(covariates, rows))
    index = INDEXES[design](x)
    if estimand == "ame":
        alpha = random.normal(size=rows)
        d = index + alpha
    else:
        propensity = expit(index)
        d = (random.random(rows) < propensity).astype(int)
        alpha = (d - propensity) / (1 - propensity) / (propensity if estimand == "ate" else d.mean())
    names = [f"x{place}" for place in range(covariates)]
    y = d + index + 0.5 * x[0] + random.normal(size=rows)
    return "y ~ d | " + " + ".join(names), pd.DataFrame(dict(zip(names, x)) | {"d": d, "y": y, "alpha": alpha})


def squared_error(result, data):
    return float(np.mean((result.riesz - data.alpha) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--covariates", type=int, default=5)
    parser.add_argument("--samples", type=int, default=2)
    parser.add_argument("--estimands", nargs="+", default=["ate", "ame"], choices=["ate", "att", "ame"])
    parser.add_argument("--designs", nargs="+", default=list(INDEXES), choices=list(INDEXES))
    parser.add_argument("--learners", nargs="+", default=list(LEARNERS), choices=list(LEARNERS))
    parser.add_argument("--outcome-model", default="linear", help="'stack' for the learners' default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    model = None if arguments.outcome_model == "stack" else arguments.outcome_model
    found = []
    for estimand in arguments.estimands:
        fit = getattr(grr, estimand)
        learners = [name for name in arguments.learners if estimand != "ame" or "classifier" not in name]
        for design in arguments.designs:
            for seed in range(arguments.samples):
                formula, data = draw(design, estimand, arguments.rows, seed, arguments.covariates)
                linear = squared_error(fit(formula, data), data)
                for name in learners:
                    started = time.process_time()
                    result = fit(formula, data, riesz_method=LEARNERS[name](), outcome_model=model)
                    seconds = time.process_time() - started
                    figures = (squared_error(result, data), linear, result.params.iloc[0], seconds)
                    found.append((estimand, design, name, *figures))
    columns = ["estimand", "design", "learner", "error", "linear", "estimate", "seconds"]
    means = pd.DataFrame(found, columns=columns).groupby(columns[:3], sort=False).mean()
    means.insert(0, "share", means.error / means.linear)
    print(means.round(2).to_string())


if __name__ == "__main__":
    main()
