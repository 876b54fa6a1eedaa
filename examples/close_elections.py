"""Do voters affect policies, or elect them? Close races for the House of Representatives.

    python examples/close_elections.py [FOLDER]

Data: elections and voting records of 1946 to 1995, from Lee, Moretti and Butler (2004), through `causaldata`.
Needs the extras `data` and `plot`.
"""

import sys
from pathlib import Path

import causaldata

import genriesz_df as grr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "close_elections")
folder.mkdir(parents=True, exist_ok=True)

df = causaldata.close_elections_lmb.load_pandas().data.dropna(subset="lagdemvoteshare")
df["seat"] = df.groupby(["state", "district"], observed=True).ngroup()
labels = {
    "score": "Liberal voting score",
    "democrat": "Democrat holds the seat",
    "lagdemvoteshare": "Democratic share in the last election",
    "above": "Democrat won the last election",
    "seat": "district",
}
design = {"cutoff": 0.5, "cluster": "seat"}
paper = {"footer": "short", "labels": labels}
formula = "score ~ lagdemvoteshare"

main = grr.rd(formula, df, **design)
main.plot(labels=labels).figure.savefig(folder / "jump.pdf")
fuzzy = grr.rd(formula, df, treatment="democrat", **design)
effects = grr.table([main, grr.rd("democrat ~ lagdemvoteshare", df, **design), fuzzy], **paper, title="Close elections")
effects.save(folder / "effects.tex")
print(effects)

others = {
    "Conventional": main.with_estimator("conventional"),
    "Quadratic": grr.rd(formula, df, degree=2, **design),
    "Donut": grr.rd(formula, df, donut=0.005, **design),
    "Bias-aware": grr.rd(formula, df, smoothness="auto", **design),
}
grr.table(others, **paper, show="ci", title="Other ways to fit the jump").save(folder / "robustness.tex")
main.plot_bandwidths(labels=labels).figure.savefig(folder / "bandwidths.pdf")

sorting = main.density_test()
sorting.plot(labels=labels).figure.savefig(folder / "density.pdf")
print(sorting)
print(main.balance("year", df))
