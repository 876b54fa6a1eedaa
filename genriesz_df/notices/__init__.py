"""Every warning and note, as a small record that holds its facts and words them. Each file is one topic."""
