# The testbed's servers are in sbin, which "su" leaves out of PATH.
export PATH := $(PATH):/usr/sbin:/sbin
export CGO_ENABLED := 0

PREFIX ?= /usr/local
DESTDIR ?=
ARCHES ?= amd64 arm64 armhf
DIST ?= bin/dist
KERNELS ?= 6.1 6.12
FUZZTIME ?= 10m
GOTEST ?= go test
VERSION ?= $(shell scripts/version)

native = $(DIST)/native/ces
release = go build -ldflags '-s -w -X main.version=$(VERSION)'

.PHONY: build native install uninstall deb demo demo-standby bench-standby matrix test test-386 test-slurm test-stock test-stock-short stock-tools bench bench-once bench-pool bench-voice bench-scale bench-waits bench-exchanges soak fuzz lint generate deps clean

build:
	go build -ldflags '-X main.version=$(VERSION)' -o bin/ ./cmd/ces ./testenv/cmd/testenv

native:
	$(release) -o '$(native)' ./cmd/ces

install: native
	scripts/install-files install '$(DESTDIR)' '$(PREFIX)' '$(native)' '$(native)'

uninstall:
	scripts/install-files uninstall '$(DESTDIR)' '$(PREFIX)'

deb: $(ARCHES:%=deb-%)

# Where Debian's name for a processor is not Go's. Raspberry Pi OS's armhf is ARMv6.
go-armhf = GOARCH=arm GOARM=6
go-i386 = GOARCH=386

deb-%: native
	$(or $(go-$*),GOARCH=$*) $(release) -o '$(DIST)/$*/ces' ./cmd/ces
	scripts/build-deb '$(VERSION)' $* '$(DIST)/$*/ces' '$(native)' '$(DIST)'

demo:
	@scripts/install-packages demo
	@$(MAKE) --no-print-directory build
	bin/testenv demo

demo-standby:
	@scripts/install-packages standby
	@$(MAKE) --no-print-directory build
	bin/testenv demo-standby

# For example: make bench-standby BENCH=gaps
bench-standby:
	@scripts/install-packages standby bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-standby $(BENCH)

# For example: make matrix MATRIX='scenarios tcp'
matrix:
	@scripts/install-packages matrix
	@$(MAKE) --no-print-directory build
	bin/testenv matrix $(MATRIX)

# These start no goroutine, so the race detector would only make them ten times slower.
serial = ^customeredge/(alg|internal/(layout|linux/firewall|siplex)|ces/internal/(engine|algs|config|public))(/|$$)

# The tests under testenv run binaries that the test cache knows nothing about,
# and that the race detector cannot see into.
test:
	@scripts/install-packages test
	$(GOTEST) $$(go list ./... | grep -E '$(serial)')
	CGO_ENABLED=1 $(GOTEST) -race $$(go list ./... | grep -Ev '$(serial)|^customeredge/testenv/')
	$(GOTEST) -count=1 -timeout=15m ./testenv/...

# An amd64 kernel runs 386 programs, which show what a 32-bit int breaks.
test-386:
	@scripts/install-packages test
	GOARCH=386 $(GOTEST) $$(go list ./... | grep -v '^customeredge/testenv/')
	GOARCH=386 go build -o bin/386/ ./cmd/ces
	CES_BINARY='$(CURDIR)/bin/386/ces' $(GOTEST) -count=1 ./testenv/e2e -run 'Paths|TestDown|OutliveTheDaemon|Routes|TestRule|VXLAN'

test-slurm:
	@scripts/install-packages slurm
	$(GOTEST) -tags slurm -count=1 -run Slurm ./testenv/e2e/voice

stock = $(GOTEST) -tags stock -count=1 -timeout=30m -v
in-guest = -exec '"$(CURDIR)/bin/testenv" guest --kernel $(1)'

# For example: make test-stock KERNELS=6.12
test-stock: $(KERNELS:%=test-stock-%)

test-stock-%: stock-tools
	$(stock) $(call in-guest,$*) ./internal/linux/fastpath
	$(stock) ./testenv/stock/router -kernel $*
	$(stock) $(call in-guest,$*) ./testenv/stock/devices
	$(stock) $(call in-guest,$*) ./testenv/e2e/office -run 'SameAsNAT|EveryPacket|RoutersOwn|IPsec' -parallel 1
	$(stock) $(call in-guest,$*) ./testenv/e2e -run '^TestPaths$$/ebpf' -parallel 1
	$(stock) $(call in-guest,$*) ./testenv/e2e/ipv6 -run 'Crossing|Errors|Disguise' -parallel 1
	$(stock) $(call in-guest,$*) ./testenv/e2e/names -run EBPFRepeats

# Each kernel's verifier has its own blind spots, so 6.12 is given the eBPF programs too.
test-stock-short: stock-tools
	$(stock) $(call in-guest,6.12) ./internal/linux/fastpath
	$(stock) -short ./testenv/stock/router -kernel 6.1 -run TestLife
	$(stock) -short $(call in-guest,6.1) ./testenv/stock/devices

stock-tools:
	@scripts/install-packages stock
	@$(MAKE) --no-print-directory build

# For example: make bench BENCH='udp --rounds 21'
bench:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	go build -o bin/ golang.zx2c4.com/wireguard
	bin/testenv bench $(BENCH)

# One turn of each Go benchmark measures nothing, but shows that it still runs.
bench-once:
	$(GOTEST) -run '^$$' -bench . -benchtime 1x $$(grep -rl --include='*_test.go' '^func Benchmark' . | xargs dirname | sort -u)

# For example: make bench-pool BENCH='--sizes 3 --rates 5,15 --delay 100ms'
bench-pool:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-pool $(BENCH)
	go test -run '^$$' -bench MixUps -benchtime 1x ./ces/internal/public/pool

# For example: make bench-scale BENCH='--flows 100000'
bench-scale:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-scale $(BENCH)

# For example: make bench-waits BENCH='--flows 100000'
bench-waits:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-waits $(BENCH)

# For example: make bench-exchanges BENCH='--rate 5000 --time 1m'
bench-exchanges:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-exchanges $(BENCH)

# For example: make soak SOAK='--time 2m --seed 7'
soak:
	@scripts/install-packages soak
	@$(MAKE) --no-print-directory build
	bin/testenv soak $(SOAK)

# For example: make fuzz FUZZ='sip|FuzzName' FUZZTIME=30s
fuzz:
	@scripts/fuzz '$(FUZZ)' '$(FUZZTIME)'

# For example: make bench-voice BENCH='--megabytes 100'
bench-voice:
	@scripts/install-packages bench
	@$(MAKE) --no-print-directory build
	bin/testenv bench-voice $(BENCH)

lint:
	golangci-lint run --allow-parallel-runners ./...

# The committed objects are those of clang 14; another version makes other bytes.
generate:
	@scripts/install-packages generate
	BPF2GO_CC=$$(command -v clang-14 || echo clang) BPF2GO_STRIP=$$(command -v llvm-strip-14 || echo llvm-strip) \
		go generate ./internal/linux/fastpath

deps:
	scripts/install-packages demo test slurm stock bench generate

clean:
	rm -rf bin
