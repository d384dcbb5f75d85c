GO ?= go
MODULES := $(sort $(patsubst %/go.mod,%,$(wildcard ./go.mod ./*/go.mod ./*/*/go.mod)))
TARGETS := linux/amd64 linux/arm64 linux/arm darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
GOLANGCI ?= golangci-lint

# Runs a command in every module, and fails if it failed in any.
each = @status=0; for m in $(MODULES); do echo "== $$m: $(1)"; (cd $$m && $(1)) || status=1; done; exit $$status

.PHONY: test vet lint tidy-check cross torture bench dist

test:
	$(call each,$(GO) test -race -timeout 30m ./...)

vet:
	$(call each,$(GO) vet ./...)

lint:
	$(call each,$(GOLANGCI) run --config $(CURDIR)/.golangci.yml ./...)

tidy-check:
	$(call each,$(GO) mod tidy -diff)

# The modules that users import, for the other systems and without cgo.
cross:
	@set -e; for t in darwin/arm64 windows/amd64 linux/arm; do for m in . durableotel store/blob; do \
		echo "== $$m: $$t"; (cd $$m && CGO_ENABLED=0 GOOS=$${t%/*} GOARCH=$${t#*/} $(GO) build ./...); \
	done; done

torture:
	$(GO) test -v -count 1 -timeout 2h ./internal/testkit/model -seeds 100000 -pgseeds 500
	$(GO) test -v -count 1 -timeout 2h ./internal/testkit/torture -long

bench:
	$(GO) test -run '^$$' -bench 'Sequence|Concurrent|Replay|IdleLimit|StartAll' -benchtime 3s .
	$(GO) test -run '^$$' -bench 'Scale|Sleeping|Latency|Wear' -benchtime 1x -timeout 30m .
	$(GO) test -run '^$$' -bench TwoDays -benchtime 1x ./examples/enrich

dist:
	@set -e; for t in $(TARGETS); do \
		out=dist/durable-$${t%/*}-$${t#*/}; [ $${t%/*} != windows ] || out=$$out.exe; echo $$out; \
		CGO_ENABLED=0 GOOS=$${t%/*} GOARCH=$${t#*/} $(GO) build -trimpath -buildvcs=true -ldflags '-s -w' -o $$out ./cmd/durable; \
	done
