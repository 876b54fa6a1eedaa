"""The learners that stand in where the arms do not overlap, and the count of the rows out of reach."""
