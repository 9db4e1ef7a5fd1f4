"""For notebooks: what `import rollwatch` offers, as DataFrames, and MLflow's loader.

Each function reads the same settings as the commands. `config` and `home` are their `--config` and
`--home`.
"""
