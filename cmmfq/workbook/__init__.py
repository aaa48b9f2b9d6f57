"""The command line, and all that runs or serves the notebooks.

- Commands: `cli` gathers `commands` (reproduce, lab), `solve_command` and `sweep_command`, which
  share `options` and `output`.
- A run: `jobs` plans it with `parameters`, `runner` executes it, `compare` checks its numbers,
  `pages` writes its HTML, and `reproduce` publishes it (`refresh` stores it in the checkout).
- For any notebook: `notebook`, `figures`, `overlays`, `crosscheck`, `model_plots`, `timing`.
- For particular ones: `equations`, `examples`, `printed`, `sliders`.
"""
