"""Summaries, tables and plots. They read records, and nothing that fitted them."""
