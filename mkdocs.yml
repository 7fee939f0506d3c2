site_name: tiltloop
site_description: Focuses a transmission electron microscope, and keeps it aligned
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
  - From demo to collection:
      - tutorial/first-run.md
      - how-to/serialem.md
      - how-to/temscript.md
      - how-to/drivers.md
      - real-microscope.md
      - safety.md
      - how-to/collection.md
      - how-to/image-shift.md
  - How-to guides:
      - how-to/tune.md
      - how-to/follow.md
      - how-to/security.md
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
      - explanation/method.md
      - explanation/zemlin.md
      - explanation/paper.md
      - explanation/architecture.md
