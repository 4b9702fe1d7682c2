VERSION := $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI env "PATH=$(PATH):/usr/sbin")
GOLANGCI_LINT := v2.15.0
export CGO_ENABLED := 0

.PHONY: build demo test test-vm conformance bench test-tools lint generate check-generated check-routers fuzz clean

build:
	go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o bin/ ./tools/...

demo: build
	$(SUDO) bin/meshflow-lab run demo

test: test-tools
	go test -exec '$(SUDO) env' -p 1 -count=1 -timeout 15m $(TESTFLAGS) ./...

test-vm:
	$(SUDO) tools/apt-install busybox-static cpio iw kmod qemu-system-x86 xz-utils
	lab/vm/run

conformance: build test-tools
	$(SUDO) bin/meshflow-lab run conformance

bench: build test-tools
	@status=0; for scenario in 'speed --plot bin/speed.svg' tables churn; do \
		$(SUDO) bin/meshflow-lab run $$scenario || status=1; done; \
		go test -run '^$$' -bench . ./lab/internal/sim || status=1; exit $$status

# The independent judges that the tests call.
test-tools:
	$(SUDO) tools/apt-install babeld bpftool chromium chromium-driver iproute2 iputils-ping nftables procps openvswitch-switch \
		openvswitch-testcontroller python3-os-ken traceroute tshark

lint: .tools/$(GOLANGCI_LINT)/golangci-lint
	go vet ./...
	$< run ./...
	! test -e controller/internal/web/check || controller/internal/web/check

.tools/%/golangci-lint:
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*

# The objects are committed, and are those that clang 14 makes.
generate:
	$(SUDO) tools/apt-install clang-14 llvm-14 libbpf-dev
	BPF2GO_CC=clang-14 BPF2GO_STRIP=llvm-strip-14 MULTIARCH=$$(uname -m)-linux-gnu go generate ./...

GENERATED = find . -name '*_bpfe[bl].*' | sort | xargs sha256sum

check-generated:
	@before=$$($(GENERATED)) && $(MAKE) generate && test "$$before" = "$$($(GENERATED))" || \
		{ echo 'The BPF objects did not match their C: commit the result of `make generate`.'; exit 1; }

# Most mesh routers are 32 bits wide, and many big-endian.
check-routers:
	GOARCH=mips GOMIPS=softfloat go vet ./tools/meshflow ./agent/... ./bpf ./ctrlclient ./flowtable ./olsr/... ./openflow

FUZZTIME ?= 1m
FUZZ = go test -run '^$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 20x -fuzz
fuzz:
	$(FUZZ) FuzzDecode ./openflow
	$(FUZZ) FuzzMessages ./ctrlclient
	$(FUZZ) FuzzReceive ./olsr

clean:
	rm -rf bin .tools
