site_name: tiltloop
site_description: Aligns a transmission electron microscope from beam tilts
strict: true
use_directory_urls: false  # so that the built site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another host
extra_css:
  - site.css
hooks:
  - scripts/site_hooks.py
markdown_extensions:
  - pymdownx.superfences  # code blocks inside lists
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorial:
      - first-run.md
  - How-to guides:
      - real-microscope.md
      - calibration.md
      - serialem.md
      - temscript.md
      - drivers.md
      - service.md
      - security.md
      - report.md
      - noise.md
      - simulator.md
      - contributing.md
  - Reference:
      - reference/commands.md
      - commands.md
      - reference/config.md
      - config.md
      - reference/python.md
      - files.md
      - recordings.md
      - events.md
      - protocol.md
      - measurements.md
  - Explanation:
      - method.md
      - tracker.md
      - design.md
      - zemlin.md
      - safety.md
      - comparison.md
      - architecture.md
