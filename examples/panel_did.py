"""Castle-doctrine laws and log homicide rates: a panel of US states that adopt in different years.

Data: Cheng and Hoekstra (2013), from the `causaldata` package. Two cohorts hold one state each, which brings a warning.
"""

from causaldata import castle

import genriesz_df as grr

df = castle.load_pandas().data

cells = grr.did("l_homicide ~ post", df, unit="sid", time="year")
overall = cells.aggregate("overall")
print(overall.summary())

events = cells.aggregate("event", window=(-4, 3))
print("By years since the law, with a band that covers all years at once")
print(events.bootstrap().round(3).to_string())

# A cohort of one state has no measurable noise, which would make the test reject too often.
start = df["year"].where(df["post"] == 1).groupby(df["sid"]).transform("min")
alone = df.groupby(start)["sid"].transform("nunique") == 1
larger = grr.did("l_homicide ~ post", df[~alone], unit="sid", time="year").aggregate("event", window=(-4, 3))
print(f"No effect before the law, in cohorts of several states: p = {larger.pretrend_test().pvalue:.3f}")

# States that adopt later can serve as controls until they do.
not_yet = grr.did("l_homicide ~ post", df, unit="sid", time="year", comparison="not_yet").aggregate("overall")
print("Against states that are not yet treated")
print(not_yet.tidy().round(3).to_string())
