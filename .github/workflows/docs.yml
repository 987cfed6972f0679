name: Publish the documentation
on: workflow_dispatch
permissions:
  contents: read
  pages: write
  id-token: write
jobs:
  publish:
    runs-on: ubuntu-latest
    environment: github-pages
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: pip install ".[dev]" && sphinx-build -W -d build/doctrees nbs _site
      - uses: actions/upload-pages-artifact@v4
      - uses: actions/deploy-pages@v5
