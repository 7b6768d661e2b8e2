"""The wording and figures of an evaluation: report.html, results.tex, figures/ and the comparison of runs."""
