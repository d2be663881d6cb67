- id: reldsl-check
  name: reldsl check
  description: Report every error in the changed models. Runs nothing.
  entry: reldsl check
  language: python
  files: (?i)\.rel$
- id: reldsl-fmt
  name: reldsl fmt
  description: Rewrite the changed models in the canonical layout.
  entry: reldsl fmt
  language: python
  files: (?i)\.rel$
  # A model is read with its imports, which another process could be rewriting.
  require_serial: true
- id: reldsl-run
  name: reldsl run
  description: Run every model in the folders named by `args`, and fail where a requirement does not hold.
  entry: reldsl run
  args: [.]
  language: python
  files: (?i)\.rel$
  # A change to an imported file can break a model that did not change.
  pass_filenames: false
