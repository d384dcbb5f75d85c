package runctx

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/journal"
	"github.com/durable/durable/internal/sched/goroutine"
)

// contextKey holds a *Scope in a workflow's code, and an *attempt in a step's.
type contextKey struct{}

// Scope is the place in a workflow from which a call is made.
type Scope struct {
	x      *Exec
	names  *names
	branch branch
	item   *item
	// undoing lets calls through although the workflow's own are refused.
	undoing bool
}

// branch is the goroutine on which the engine expects a scope's calls.
type branch struct {
	mark goroutine.Mark
	// seen means that the engine can tell when the branch waits: neither it nor
	// any branch above it was started by the workflow itself.
	seen bool
}

// item tracks whether a loop's item, or the whole workflow, is being replayed.
type item struct {
	parent   *item
	recorded bool
	live     atomic.Bool
	// hold and turns are those of the item's frame, if it has them.
	hold  *hold
	leads bool
	turns *turns
}

// names is what a scope knows of the calls made in it. Exec.mu guards it.
type names struct {
	path string // empty, or ending with a slash
	// user means made by [Scope.Named], and so meant for a goroutine of its own.
	user     bool
	tasks    map[string]*task
	loops    map[string]*counter
	children map[string]*names
}

// task is what a scope knows of one task.
type task struct {
	prefix   string
	recorded journal.Group
	numbered counter
	inputs   map[[16]byte]int
	// flying and landed hold this execution's calls with a StepID.
	flying map[journal.Hash]*Live
	landed map[journal.Hash]landing
}

// landing is where a call left its record. A zero seq means that it left none.
type landing struct {
	seq int64
	sum [16]byte
}

// counter numbers the calls of one name.
type counter struct {
	n      int
	caller caller
}

// caller tells apart the goroutines that may number calls.
type caller uint64

const (
	ownBranch caller = 0
	// stranger is a goroutine that the workflow started, without a Scope of its own.
	stranger caller = math.MaxUint64
)

// next returns the next number, or false if the order of calls could differ on replay.
func (c *counter) next(from caller) (int, bool) {
	if c.n > 0 && (from != c.caller || from == stranger) {
		return 0, false
	}
	c.n, c.caller = c.n+1, from
	return c.n, true
}

func (x *Exec) rootScope() *Scope {
	return &Scope{x: x, names: &names{}, branch: branch{goroutine.Root, true}, item: &item{recorded: true}}
}

// From returns the scope of a workflow's context. It returns nil outside a run,
// and inside a step's function.
func From(ctx context.Context) *Scope {
	s, _ := ctx.Value(contextKey{}).(*Scope)
	return s
}

// Within returns the execution that a workflow's or a step's context belongs to, or nil.
func Within(ctx context.Context) *Exec {
	switch v := ctx.Value(contextKey{}).(type) {
	case *Scope:
		return v.x
	case *attempt:
		return v.live.x
	default:
		return nil
	}
}

// Into returns a context that carries the scope.
func (s *Scope) Into(ctx context.Context) context.Context {
	return context.WithValue(ctx, contextKey{}, s)
}

// Exec returns the execution that the scope belongs to.
func (s *Scope) Exec() *Exec { return s.x }

// Env returns what the execution shares with its engine.
func (s *Scope) Env() *Env { return s.x.env }

// Named returns the scope with the name inside this one, the same each time.
func (s *Scope) Named(name string) *Scope {
	if err := CheckID("the name of a Scope", name); err != nil {
		_ = s.x.Block(err)
		return s
	}
	s.x.mu.Lock()
	defer s.x.mu.Unlock()
	child := *s
	if child.names = s.names.children[name]; child.names == nil {
		child.names = &names{path: s.names.path + steppath.Text(name) + "/", user: true}
		put(&s.names.children, name, child.names)
	}
	return &child
}

// own reports whether the caller is on the scope's branch.
func (s *Scope) own() bool { return goroutine.Nearest() == s.branch.mark }

func (s *Scope) caller() caller {
	switch {
	case s.own():
		return ownBranch
	case s.names.user:
		return caller(goroutine.ID())
	default:
		return stranger
	}
}

func (s *Scope) taskLocked(name string) *task {
	t := s.names.tasks[name]
	if t == nil {
		prefix := s.names.path + name
		t = &task{prefix: prefix, recorded: s.x.journal.Group(prefix)}
		put(&s.names.tasks, name, t)
	}
	return t
}

// put sets a key of a map that is made when it is first needed.
func put[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[k] = v
}

// Info describes where a context is in a run.
type Info struct {
	RunID, Workflow string
	Tick            time.Time
	// The rest is set only inside a step's function.
	Path    string
	Attempt int
	Key     string
}

// InfoOf describes a context. It returns the zero value outside a run.
func InfoOf(ctx context.Context) Info {
	x := Within(ctx)
	if x == nil {
		return Info{}
	}
	info := Info{RunID: x.run.ID, Workflow: x.run.Workflow, Tick: x.detail.Tick}
	if a, ok := ctx.Value(contextKey{}).(*attempt); ok {
		info.Path, info.Attempt, info.Key = a.live.path, a.number, a.live.Key()
	}
	return info
}
