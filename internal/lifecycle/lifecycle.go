// Package lifecycle is the states of a run: which may follow which
// (lifecycle.go), and the commits with which a run's owner changes it (record.go).
package lifecycle

import (
	"slices"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// Move is a change of a run's status.
type Move int

// The moves that an execution makes.
const (
	Execute Move = iota + 1
	Wait
	Compensate
	Interrupt
	Block
	Complete
	Fail
	Cancel
	FinishUndos
	FailUndos
)

// The moves that are made from outside, on a run that nobody is executing.
const (
	// Resume is what Run does to a run that did not succeed, and a parent to its child.
	Resume Move = iota + FailUndos + 1
	Retry
	// Revive takes up a child that its parent called off, and now wants after all.
	Revive
	Rewind
	Restart
	// Notify hands a cancellation to a run that must be executed in order to end.
	Notify
)

type transition struct {
	from []store.Status
	to   store.Status
}

var (
	unfinished = []store.Status{store.Pending, store.Running, store.Waiting, store.Interrupted, store.Blocked, store.Compensating}
	resumable  = []store.Status{store.Failed, store.Blocked, store.CompensationFailed}
	every      = append([]store.Status{store.Completed, store.Failed, store.Cancelled, store.Compensated, store.CompensationFailed}, unfinished...)
)

var transitions = map[Move]transition{
	Execute:     {unfinished, store.Running},
	Wait:        {unfinished, store.Waiting},
	Compensate:  {unfinished, store.Compensating},
	Interrupt:   {unfinished, store.Interrupted},
	Block:       {unfinished, store.Blocked},
	Complete:    {unfinished, store.Completed},
	Fail:        {unfinished, store.Failed},
	Cancel:      {unfinished, store.Cancelled},
	FinishUndos: {unfinished, store.Compensated},
	FailUndos:   {unfinished, store.CompensationFailed},

	Resume:  {resumable, store.Pending},
	Retry:   {append([]store.Status{store.Completed, store.Failed, store.CompensationFailed}, unfinished...), store.Pending},
	Revive:  {[]store.Status{store.Cancelled, store.Compensated}, store.Pending},
	Rewind:  {every, store.Pending},
	Restart: {[]store.Status{store.Completed}, store.Pending},
	Notify:  {unfinished, store.Pending},
}

// From reports whether a run with the status can make the move.
func (m Move) From(s store.Status) bool { return slices.Contains(transitions[m].from, s) }

// To returns the status that the move leads to.
func (m Move) To() store.Status { return transitions[m].to }

// State returns the state that the move leads to at an instant. err is kept if
// that state has an error. A run that is being compensated shows its cause meanwhile.
func (m Move) State(detail *record.Run, now time.Time, err error) *store.State {
	state := &store.State{Status: m.To(), Detail: record.Encode(detail)}
	switch {
	case state.Status.Finished():
		state.Finished = now
	case state.Status == store.Pending:
		state.Due = now
	}
	if state.Status.Finished() || m == Block {
		state.Error = record.EncodeError(err)
	} else if detail.Cause != nil {
		state.Error = record.Encode(detail.Cause)
	}
	return state
}
