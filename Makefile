VERSION := $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI env "PATH=$(PATH):/usr/sbin")
GOLANGCI_LINT := v2.15.0
NFPM := v2.47.0
ARCHS := amd64 arm64 arm mips mipsle
BUILD := go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
export CGO_ENABLED := 0
# Many routers have no FPU.
export GOMIPS := softfloat
export GOARM := 6,softfloat

.PHONY: build install uninstall dist demo test-quick test conformance bench test-tools lint-tools lint generate check-generated check-routers
.PHONY: guest-tools test-vm test-wifi test-mips test-arm64 test-s390x test-big-endian test-deb test-openwrt test-install bench-vm fuzz clean FORCE

build:
	$(BUILD) -o bin/ ./tools/...

# Only the copying runs as root, so run these without sudo.
INSTALL = $(if $(DESTDIR),,$(SUDO)) env DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' SYSCONFDIR='$(SYSCONFDIR)'

install: build
	packaging/stage bin/tree $(VERSION) $(patsubst tools/%/main.go,bin/%,$(wildcard tools/*/main.go))
	$(INSTALL) bin/tree/install

uninstall:
	$(INSTALL) packaging/install --remove

# etcd supports only 64-bit machines.
dist: .tools/nfpm-$(NFPM)/nfpm $(ARCHS:%=bin/%/meshflow) $(patsubst %,bin/%/meshflow-controller,$(filter %64,$(ARCHS)))
	$(BUILD) -o bin/ ./tools/meshflow ./tools/meshflow-controller
	packaging/dist $< $(VERSION) $(ARCHS)

bin/%/meshflow: FORCE
	GOOS=linux GOARCH=$* $(BUILD) -o $@ ./tools/meshflow

bin/%/meshflow-controller: FORCE
	GOOS=linux GOARCH=$* $(BUILD) -o $@ ./tools/meshflow-controller

.tools/nfpm-%/nfpm:
	GOBIN=$(abspath $(@D)) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$*

demo: build
	$(SUDO) bin/meshflow-lab run demo

# Needs no root and installs nothing: -short skips the tests that need root or a missing program.
# Some packages' tests only wait, so more of them run at once than a small machine has CPUs.
test-quick:
	go test -short -p 4 $(TESTFLAGS) ./...

# The lab runs alone, because its scenarios count lost packets and measure throughput.
TEST = go test -exec '$(SUDO) env' -count=1 -timeout 20m $(TESTFLAGS)
test: test-tools
	@status=0; \
		$(TEST) -p 3 $$(go list -e ./... | grep -vx meshflow/lab) || status=1; \
		$(TEST) ./lab || status=1; exit $$status

guest-tools:
	$(SUDO) tools/apt-install cpio kmod qemu-system-x86 xz-utils

# The one case of test-wifi that CI runs.
test-vm: guest-tools
	lab/vm/run amd64 linux-image-amd64 mesh

test-wifi: guest-tools
	lab/vm/run amd64 linux-image-6.12-amd64 mesh adhoc
	lab/vm/run amd64 linux-image-amd64 mesh adhoc

test-mips: guest-tools
	$(SUDO) tools/apt-install qemu-system-mips
	lab/vm/run mipsel linux-image-4kc-malta mesh

test-arm64: guest-tools
	$(SUDO) tools/apt-install qemu-system-arm
	lab/vm/datapath arm64 linux-image-arm64

test-s390x: guest-tools
	$(SUDO) tools/apt-install qemu-system-misc
	lab/vm/datapath s390x linux-image-s390x

# The emulator has no BPF and no netlink, so these are the tests that need neither.
BIG_ENDIAN = GOARCH=mips go test -exec qemu-mips -count=1
test-big-endian:
	$(SUDO) tools/apt-install qemu-user
	$(BIG_ENDIAN) ./openflow ./olsr/... ./babel/... ./flowtable ./internal/echo
	$(BIG_ENDIAN) ./bpf -run 'Layout|Limits'

test-deb: guest-tools
	$(SUDO) tools/apt-install e2fsprogs mmdebstrap
	$(MAKE) dist ARCHS=amd64
	$(SUDO) lab/vm/systemd dist/meshflow_*_amd64.deb dist/meshflow-controller_*_amd64.deb

test-openwrt:
	@test -d "$(OPENWRT_ROOT)" || { echo 'Set OPENWRT_ROOT: see docs/internals/testing.md.'; exit 1; }
	$(MAKE) dist ARCHS=amd64
	$(SUDO) env OPENWRT_ROOT="$(OPENWRT_ROOT)" go test -count=1 ./lab -run OpenWrt

test-install:
	$(MAKE) dist ARCHS=$$(go env GOARCH)
	packaging/test-install dist/meshflow_*.tar.gz $(SUDO)

conformance: build test-tools
	$(SUDO) bin/meshflow-lab run conformance

bench: build test-tools
	@status=0; for scenario in 'speed --plot bin/speed.svg' tables churn; do \
		$(SUDO) bin/meshflow-lab run $$scenario || status=1; done; \
		go test -run '^$$' -bench . ./lab/internal/sim || status=1; exit $$status

bench-vm: guest-tools
	lab/vm/count

# The independent implementations and tools that the tests run.
test-tools:
	$(SUDO) tools/apt-install babeld bird2 bpftool busybox-static chromium chromium-driver curl etcd-server ethtool groff-base iproute2 \
		iptables iputils-ping jq nftables openssl procps openvswitch-switch openvswitch-testcontroller python3-os-ken traceroute tshark \
		wireguard-go wireguard-tools

lint-tools: .tools/$(GOLANGCI_LINT)/golangci-lint

lint: .tools/$(GOLANGCI_LINT)/golangci-lint
	go vet ./...
	$< run ./...
	$(SUDO) tools/apt-install shellcheck
	grep -rlE '^#!/bin/(busybox )?sh|^# shellcheck shell' lab/vm openwrt packaging tools | xargs shellcheck --external-sources
	controller/internal/web/check

.tools/%/golangci-lint:
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*

# The BPF objects are committed. Only clang 14 reproduces them.
generate:
	$(SUDO) tools/apt-install clang-14 llvm-14 libbpf-dev
	BPF2GO_CC=clang-14 BPF2GO_STRIP=llvm-strip-14 MULTIARCH=$$(uname -m)-linux-gnu go generate ./...

GENERATED = find . -name '*_bpfe[bl].*' | sort | xargs sha256sum

check-generated:
	@before=$$($(GENERATED)) && $(MAKE) generate && test "$$before" = "$$($(GENERATED))" || \
		{ echo 'The BPF objects did not match their C: commit the result of `make generate`.'; exit 1; }

# Most mesh routers are 32 bits wide, and many big-endian.
check-routers: bin/mips/meshflow
	GOARCH=mips go vet ./tools/meshflow ./agent/... ./babel/... ./bpf ./ctrlclient ./flowtable ./olsr/... ./openflow
	$(SUDO) tools/apt-install xz-utils
	packaging/check-size $<

FUZZTIME ?= 1m
FUZZ = go test -run '^$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 20x -fuzz
fuzz:
	$(FUZZ) FuzzDecode ./openflow
	$(FUZZ) FuzzMessages ./ctrlclient
	$(FUZZ) FuzzReceive ./olsr
	$(FUZZ) FuzzDecode ./babel/internal/wire
	$(FUZZ) FuzzReceive ./babel
	$(FUZZ) FuzzCheck ./agent/internal/packetauth

clean:
	rm -rf bin dist .tools
