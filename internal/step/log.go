package step

import (
	"context"
	"log/slog"
	"strings"
	"sync"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
)

// The bounds of the log that is kept with an attempt.
const (
	tailLines = 100
	tailBytes = 8 << 10
	lineBytes = 1 << 10
)

// Logger returns the logger for a context, or nil outside a run.
func Logger(ctx context.Context) *slog.Logger {
	r := runctx.Within(ctx)
	if r == nil {
		return nil
	}
	if a := runctx.AttemptOf(ctx); a != nil {
		engine := r.Env.Log.With("run", r.ID, "step", steppath.Parse(a.Step.Path()).Name, "attempt", a.Number)
		return slog.New(slog.NewMultiHandler(engine.Handler(), slog.NewTextHandler(a.Step, nil)))
	}
	if s := runctx.Carried(ctx); s != nil {
		return slog.New(quietOnReplay{r.Env.Log.Handler(), s}).With("run", r.ID)
	}
	return r.Env.Log.With("run", r.ID)
}

// warnOnce logs a warning about a step, once an execution for its task.
func warnOnce(r *runctx.Run, message, path string, args ...any) {
	_, name, _ := steppath.Split(path)
	if _, done := r.Warned.LoadOrStore(message+name, true); !done {
		r.Env.Log.Warn(message, append([]any{"run", r.ID, "step", steppath.Parse(path).Name}, args...)...)
	}
}

// quietOnReplay drops what a workflow's own code logs on its way through
// checkpoints: an earlier execution has logged it.
type quietOnReplay struct {
	slog.Handler
	scope *runctx.Scope
}

func (h quietOnReplay) Enabled(ctx context.Context, level slog.Level) bool {
	return !h.replaying() && h.Handler.Enabled(ctx, level)
}

func (h quietOnReplay) WithAttrs(attrs []slog.Attr) slog.Handler {
	return quietOnReplay{h.Handler.WithAttrs(attrs), h.scope}
}

func (h quietOnReplay) WithGroup(name string) slog.Handler {
	return quietOnReplay{h.Handler.WithGroup(name), h.scope}
}

func (h quietOnReplay) replaying() bool {
	return h.scope.Item.Recorded && !h.scope.Item.Live() && h.scope.Run.History.Unclaimed() > 0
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
