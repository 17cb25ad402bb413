"""What a study is: its truths, settings and methods, from Python, a file or a fit."""
