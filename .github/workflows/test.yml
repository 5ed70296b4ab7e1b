name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      # A test that cannot run on this machine fails, where it would otherwise be skipped.
      SIDEKICK_NO_SKIPS: "1"
    steps:
      - uses: actions/checkout@v4
        with:
          # The compatibility tests build the released commit.
          fetch-depth: 0
          persist-credentials: false
      - name: Allow the tests their network namespaces
        run: sudo sysctl --write kernel.apparmor_restrict_unprivileged_userns=0
      - run: scripts/test
