package runctx

import (
	"context"
	"log/slog"
	"strings"
	"sync"

	"github.com/durable/durable/internal/history/record"
)

// The bounds of the log that is kept with an attempt.
const (
	tailLines = 100
	tailBytes = 8 << 10
	lineBytes = 1 << 10
)

// Logger returns the logger for a context, or nil outside a run.
func Logger(ctx context.Context) *slog.Logger {
	switch v := ctx.Value(contextKey{}).(type) {
	case *Scope:
		return slog.New(quietOnReplay{v.x.env.Log.Handler(), v}).With("run", v.x.run.ID)
	case *attempt:
		x := v.live.x
		engine := x.env.Log.With("run", x.run.ID, "step", v.live.Name(), "attempt", v.number)
		return slog.New(slog.NewMultiHandler(engine.Handler(), slog.NewTextHandler(&v.logs, nil)))
	default:
		return nil
	}
}

// quietOnReplay drops what a workflow's own code logs on its way through
// checkpoints: an earlier execution has logged it.
type quietOnReplay struct {
	slog.Handler
	scope *Scope
}

func (h quietOnReplay) Enabled(ctx context.Context, level slog.Level) bool {
	return !h.scope.replaying() && h.Handler.Enabled(ctx, level)
}

func (h quietOnReplay) WithAttrs(attrs []slog.Attr) slog.Handler {
	return quietOnReplay{h.Handler.WithAttrs(attrs), h.scope}
}

func (h quietOnReplay) WithGroup(name string) slog.Handler {
	return quietOnReplay{h.Handler.WithGroup(name), h.scope}
}

func (s *Scope) replaying() bool {
	if !s.item.recorded || s.item.live.Load() {
		return false
	}
	s.x.mu.Lock()
	defer s.x.mu.Unlock()
	return s.x.journal.Unclaimed > 0
}

// tail keeps the last lines written to it. Each Write is one line.
type tail struct {
	mu    sync.Mutex
	lines []string
	size  int
}

func (t *tail) Write(p []byte) (int, error) {
	line := record.Clip(strings.TrimSuffix(string(p), "\n"), lineBytes)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines, t.size = append(t.lines, line), t.size+len(line)
	for len(t.lines) > tailLines || t.size > tailBytes {
		t.lines, t.size = t.lines[1:], t.size-len(t.lines[0])
	}
	return len(p), nil
}

func (t *tail) take() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := t.lines
	t.lines, t.size = nil, 0
	return lines
}
