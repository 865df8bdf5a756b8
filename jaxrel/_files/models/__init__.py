"""Model files in TOML: problems, limit states, systems and studies.

`loading.load` is the entry. `source` parses the TOML, `constants` evaluates its constants, and the
pydantic classes built on `schema` check its keys. Then the module of its kind builds the model:

- `problem`.
- `limit_state`, from `variable_keys`, or from a table through `variable_table`.
- `system`. `diagram_keys` and `diagram_parser` give the diagram. The components come from the file
  or from `component_table`, and pass through `component_merging` and `component_lives` as the
  records of `component_records`. `allocation` adds the problem to solve, if there is one.
- `study`, which loads the problems that it names.

`functions` joins a model's formulas and Python functions into callables, and `helpers` runs its
Python files. `sweep` applies a table of cases to a model that has been loaded.
"""
