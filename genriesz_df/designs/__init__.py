"""One file for each question. Each reads a call, states its stages, and returns a record for each outcome."""
