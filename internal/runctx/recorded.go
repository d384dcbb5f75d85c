package runctx

import (
	"strings"

	"github.com/durable/durable/internal/history/steppath"
)

// Recorded is what earlier executions recorded of a frame's items.
type Recorded struct {
	f *Frame
	// task is set for a Map, whose items are steps rather than scopes.
	task *task
}

// Scopes returns what is recorded of items that are scopes.
func (f *Frame) Scopes() Recorded { return Recorded{f: f} }

// Steps returns what is recorded of items that are calls of a task.
func (f *Frame) Steps(kind, name string) Recorded {
	if f.Scope == nil {
		return Recorded{f: f}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return Recorded{f, f.Scope.taskLocked(steppath.Name(kind, name))}
}

// Len returns the number of items with records.
func (r Recorded) Len() int {
	if r.task != nil {
		return r.task.recorded.Len()
	}
	return r.f.nested.Len()
}

// Solid reports whether any of the records is one that has not been reopened.
func (r Recorded) Solid() bool {
	return r.Len() > 0 && r.f.Scope.x.journal.Solid(r.f.Scope.names.path)
}

// Has reports whether an item has a record and, if it is a step, an outcome.
func (r Recorded) Has(key string) (recorded, settled bool) {
	if r.Len() == 0 {
		return false, false
	}
	if r.task == nil {
		return r.f.nested.Has(r.f.Scope.names.path + key + "/"), false
	}
	id := r.f.Scope.x.journal.Hash(r.task.prefix + key)
	r.f.mu.Lock()
	defer r.f.mu.Unlock()
	e := r.task.recorded.Find(id)
	return e != nil, e != nil && e.Settled()
}

// Visit reports whether an item has a record and, if so, whether it has been visited before.
func (r Recorded) Visit(key string) (recorded, again bool) {
	if r.Len() == 0 {
		return false, false
	}
	if r.task == nil {
		return r.f.nested.Visit(r.f.Scope.names.path + key + "/")
	}
	id := r.f.Scope.x.journal.Hash(r.task.prefix + key)
	r.f.mu.Lock()
	defer r.f.mu.Unlock()
	e := r.task.recorded.Find(id)
	return e != nil, e != nil && e.Visit()
}

// Keys returns the keys of the items with records, oldest first.
func (r Recorded) Keys() ([]string, error) {
	x, seqs, prefix := r.f.Scope.x, r.f.nested.Seqs(), r.f.Scope.names.path
	if r.task != nil {
		seqs, prefix = r.task.recorded.Seqs(), r.task.prefix
	}
	keys := make([]string, len(seqs))
	for i, seq := range seqs {
		rec, err := x.journal.Loaded(x.ctx, seq)
		if err != nil {
			return nil, x.StoreFailed(err)
		}
		if keys[i] = strings.TrimPrefix(rec.Path, prefix); r.task == nil {
			keys[i], _, _ = strings.Cut(keys[i], "/")
		}
	}
	return keys, nil
}
