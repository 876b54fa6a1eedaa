"""What is done with a record and needs no refit: a file for each thing."""
