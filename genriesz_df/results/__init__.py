"""What a call returns: results, their summaries, tables, plots and files."""
