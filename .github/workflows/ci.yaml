# Tests every change, and each week the newest versions that pyproject.toml allows. A tag such as v0.3.0 also publishes
# a release. Its images and chart go to the registry in the repository's variable REGISTRY (host and path), with the
# secrets REGISTRY_USERNAME and REGISTRY_PASSWORD.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    # The trainer image takes about 35 GB while it is tested; the variable RUNNER can name a machine with more disk.
    runs-on: ${{ vars.RUNNER || 'ubuntu-24.04' }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        # The upgrade tests run the first release from the history.
        with: {persist-credentials: false, fetch-depth: 0}
      - uses: ./.github/actions/free-disk
      - uses: mamba-org/setup-micromamba@v2
        with: {micromamba-binary-path: "${{ runner.temp }}/micromamba", init-shell: none}
      # The test cluster wants root on Debian, and makes namespaces and control groups of its own.
      - name: Test
        env:
          COMMAND: ${{ github.event_name == 'schedule' && 'make test-newest' || '.ci/run' }}
        run: |
          sudo modprobe --all br_netfilter overlay nf_tables
          sudo mkdir -p /mnt/containers /mnt/cluster
          docker run --rm --privileged --env CI=true --env COMMAND --env CLUSTER_HOME=/cluster \
            --volume /mnt/containers:/var/lib/containers --volume /mnt/cluster:/cluster \
            --volume "$RUNNER_TEMP/micromamba:/usr/local/bin/micromamba:ro" \
            --volume "$PWD:/source:ro" golang:1.26-bookworm sh -ec '
              apt-get update -qq && apt-get install -qqy python3-dev python3-venv python-is-python3 libnuma1
              cp -R /source /palm && cd /palm && $COMMAND'

  publish:
    if: github.ref_type == 'tag' && vars.REGISTRY != ''
    needs: test
    runs-on: ${{ vars.RUNNER || 'ubuntu-24.04' }}
    timeout-minutes: 90
    permissions:
      contents: write
      # Signatures are made with the workflow's own identity, so there is no key to keep.
      id-token: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Check that the tag is the version
        run: grep -Fx "version = \"${GITHUB_REF_NAME#v}\"" pyproject.toml
      - uses: ./.github/actions/free-disk
      - uses: azure/setup-helm@v4
      - uses: sigstore/cosign-installer@v4.0.0
      - uses: anchore/sbom-action/download-syft@v0
      - name: Log in
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          printenv PASSWORD | docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin
          printenv PASSWORD | helm registry login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin
      - run: make release
      - name: Publish the wheel, the chart, the SBOMs and their signatures
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/release/*
