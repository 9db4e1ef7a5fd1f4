"""Log lines as series: which are errors, their groups, and which groups are new."""
