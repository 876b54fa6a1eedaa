"""Take-up of weather insurance among Chinese rice farmers, with two randomised treatments.

`default` (buying is the default option) is the same for a whole natural village, and `intensive` (a longer
information session) varies within it. Errors are clustered by that village, which is `address`.

Data: Cai, de Janvry and Sadoulet (2015), from the `causaldata` package.
"""

from causaldata import social_insure

import genriesz_df as grr

df = social_insure.load_pandas().data
terms = "age + agpop + ricearea_2010 + disaster_prob + male + risk_averse + literacy"

unadjusted = grr.ate("takeup_survey ~ default", df, cluster="address")
print(unadjusted.tidy().round(4).to_string())

# The summary counts the households that a missing covariate costs.
adjusted = grr.ate(f"takeup_survey ~ default | {terms}", df, cluster="address")
print(adjusted.summary())

# Does the default matter less to farmers who had the longer session?
by_session = grr.ate(f"takeup_survey ~ default | {terms}", df, cluster="address", by="intensive")
print(by_session.tidy().assign(p_romano_wolf=by_session.adjusted_pvalues("romano_wolf")).round(4).to_string())
print(f"Equal effects: p = {by_session.equality_test().pvalue:.3f}")
