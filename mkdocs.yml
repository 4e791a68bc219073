site_name: fdrom
site_description: PDE-constrained optimization for Firedrake in a handful of full solves
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Using it: [install.md, scripts.md, equations.md, time.md, fields.md, scenarios.md, error_bars.md, tapes.md, plugins.md, airfoil.md, parallel.md, troubleshooting.md]
  - Gallery:
      - gallery/heaters.md
      - gallery/conductivity.md
      - gallery/shaft.md
      - gallery/bracket.md
      - gallery/cooling.md
      - gallery/sensors.md
      - gallery/topology.md
      - gallery/channel.md
      - gallery/body.md
      - gallery/transonic.md
      - gallery/cruise.md
      - gallery/oven.md
      - gallery/wake.md
      - gallery/initial_state.md
      - gallery/furnace.md
      - gallery/waveforms.md
      - gallery/random_field.md
      - gallery/random_loads.md
      - gallery/uncertain_flight.md
      - gallery/sensed_field.md
      - gallery/ice_shelf.md
      - gallery/data_to_design.md
  - Understanding it: [method.md, paper.md, performance.md]
  - Looking things up: [reference.md, architecture.md]
markdown_extensions:
  - tables
  - fenced_code
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
plugins:
  - search
