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
      - tutorial/first-run.md
  - How-to guides:
      - real-microscope.md
      - how-to/serialem.md
      - how-to/temscript.md
      - how-to/drivers.md
      - how-to/security.md
      - how-to/calibration.md
      - how-to/image-shift.md
      - how-to/collection.md
      - how-to/tune.md
      - how-to/follow.md
      - how-to/service.md
      - how-to/images.md
      - how-to/testing.md
      - contributing.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/python.md
      - reference/results.md
      - reference/events.md
      - reference/files.md
      - reference/stored-files.md
      - reference/simulator.md
      - protocol.md
      - measurements.md
  - Explanation:
      - safety.md
      - explanation/method.md
      - explanation/tracker.md
      - explanation/design.md
      - explanation/zemlin.md
      - explanation/architecture.md
