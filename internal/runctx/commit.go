package runctx

import (
	"bytes"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// commit writes to the run, and halts the execution if that fails. A change of
// the run's state rides along, so that it costs no commit of its own.
func (x *Exec) commit(req store.CommitRequest) error {
	req.Claim = x.Claim()
	if x.dirty.Load() {
		x.writing <- struct{}{}
		defer func() { <-x.writing }()
		var moved bool
		if req.State, moved = x.takeState(); moved {
			defer x.env.Changed(x.run.ID)
		}
	}
	if req.State == nil && len(req.Steps) == 0 && len(req.Drop) == 0 {
		return nil
	}
	if err := x.env.Store.Commit(x.keep, req); err != nil {
		return x.StoreFailed(err)
	}
	return nil
}

// flush writes the run's state if it has changed.
func (x *Exec) flush() error { return x.commit(store.CommitRequest{}) }

// takeState returns the state to write, if there is one, and whether its status is new.
func (x *Exec) takeState() (state *store.State, moved bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.dirty.Swap(false) || x.released {
		return nil, false
	}
	status := x.statusLocked()
	moved, x.stored = status != x.stored, status
	state = x.stateLocked(status)
	if last := x.written; !moved && last != nil && last.Crashes == state.Crashes && bytes.Equal(last.Detail, state.Detail) {
		return nil, false
	}
	x.written = state
	return state, moved
}

func (x *Exec) statusLocked() store.Status {
	switch {
	case x.idle:
		return store.Waiting
	case x.detail.Cause != nil:
		return store.Compensating
	default:
		return store.Running
	}
}

func (x *Exec) stateLocked(status store.Status) *store.State {
	x.detail.Saga = x.detail.Saga || len(x.undos) > 0
	if len(x.loops) > 0 {
		x.detail.Loops = x.loopsLocked()
	}
	state := &store.State{Status: status, Detail: record.Encode(&x.detail)}
	if x.crashed.Load() {
		state.Crashes = x.run.Crashes
	}
	if x.detail.Cause != nil {
		state.Error = record.Encode(x.detail.Cause)
	}
	return state
}

// progressed forgives past crashes: the run is getting somewhere, and so are
// the parents that execute it.
func (x *Exec) progressed() {
	for each := x; each != nil; each = each.setting.Parent {
		if !each.crashed.Load() || !each.crashed.Swap(false) {
			continue
		}
		each.dirty.Store(true)
		if each != x {
			_ = each.flush() // A failure halts the parent, and with it this execution.
		}
		if each.setting.Progress != nil {
			each.setting.Progress()
		}
	}
}
