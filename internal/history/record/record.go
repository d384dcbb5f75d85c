// Package record defines the JSON that the engine keeps in the Detail and Error
// fields of a store's records. It is part of the stored format: fields may be
// added, and are never renamed or given another meaning.
package record

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/store"
)

// Run is the detail of a run.
type Run struct {
	// Seed is the random value behind idempotency keys and children's IDs.
	Seed string `json:"seed"`
	// Origin is the idempotency key of the step that started the run, if one did.
	Origin string `json:"origin,omitempty"`
	// Called marks a child whose outcome is that of a step of its parent.
	Called   bool      `json:"called,omitempty"`
	Schedule string    `json:"schedule,omitempty"`
	Tick     time.Time `json:"tick,omitzero"`

	// Timeout becomes Deadline when the run is first executed.
	Timeout  time.Duration `json:"timeout,omitempty"`
	Deadline time.Time     `json:"deadline,omitzero"`
	// Cancel is the reason for a cancellation that has been noticed.
	Cancel string `json:"cancel,omitempty"`
	// Linger is set once the workflow has been seen to call steps from its own
	// goroutines while all of the engine's branches wait.
	Linger bool `json:"linger,omitempty"`

	// Saga is set once the run may have registered an undo task.
	Saga bool `json:"saga,omitempty"`
	// Cause is the failure that began compensation, and Undos the number of undo
	// tasks that were registered then.
	Cause *errrec.Record `json:"cause,omitempty"`
	Undos int            `json:"undos,omitempty"`

	// Blamed names the tasks whose failures the run's error wraps or, for a
	// completed run, those that made loop items fail. Each is escaped as in a path.
	Blamed []string `json:"blamed,omitempty"`
	// MendedFrom and MendedTo enclose the Seqs of the steps that were recorded after
	// a failure which has since been retried with success.
	MendedFrom int64 `json:"mendedFrom,omitempty"`
	MendedTo   int64 `json:"mendedTo,omitempty"`

	FailedItems int    `json:"failedItems,omitempty"`
	Loops       []Loop `json:"loops,omitempty"`
}

// Loop is the progress of a loop.
type Loop struct {
	Loop     string `json:"loop"`
	Done     int    `json:"done"`
	Failed   int    `json:"failed,omitempty"`
	Replayed int    `json:"replayed,omitempty"`
	Total    int    `json:"total"`
	Ended    bool   `json:"ended,omitempty"`
}

// Step is the detail of a step. One that succeeds at once, without logging, has none.
type Step struct {
	// Spent counts the failed attempts since the step last got fresh ones.
	Spent    int       `json:"spent,omitempty"`
	Attempts []Attempt `json:"attempts,omitempty"`
	// Until is when the next attempt is due, or when a wait ends.
	Until time.Time `json:"until,omitzero"`

	Error *errrec.Record `json:"error,omitempty"`
	// Begun is the Seq under which a failed step started. Its record takes a new
	// Seq when it fails, so a higher Seq means a step that started after that.
	Begun int64 `json:"begun,omitempty"`
	// Unknown marks a failure after which the step's effect may have happened.
	Unknown bool `json:"unknown,omitempty"`

	// Seed, if set, stands in for the run's, which a rewind has replaced.
	Seed string `json:"seed,omitempty"`

	// Run is the ID of the run that the step awaits. IDs are bytes, which JSON
	// strings cannot hold.
	Run      []byte   `json:"run,omitempty"`
	Question string   `json:"question,omitempty"`
	Choices  []string `json:"choices,omitempty"`
	// Mailbox is the name of the signal that answers the question.
	Mailbox string `json:"mailbox,omitempty"`
}

// Attempt is one attempt of a step.
type Attempt struct {
	Number   int           `json:"number"`
	Started  time.Time     `json:"started"`
	Duration time.Duration `json:"duration"`
	Error    string        `json:"error,omitempty"`
	Logs     []string      `json:"logs,omitempty"`
}

// Schedule is the detail of a schedule.
type Schedule struct {
	Workflow string `json:"workflow"`
	Spec     string `json:"spec"`
	Zone     string `json:"zone,omitempty"`
	// Seen is the instant up to which ticks have been dealt with.
	Seen time.Time `json:"seen"`
	Next time.Time `json:"next"`
	// Backlog holds the ticks that wait for room, and Active the runs that take it.
	Backlog []time.Time `json:"backlog,omitempty"`
	Active  []string    `json:"active,omitempty"`
	LastRun string      `json:"lastRun,omitempty"`
	Skipped int         `json:"skipped,omitempty"`
}

const (
	keptAttempts = 32
	keptText     = 4 << 10
)

// Add appends an attempt, keeping the first and the latest ones, so that a step
// that retries for ever has a record of bounded size.
func (s *Step) Add(a Attempt) {
	a.Error = Clip(a.Error, keptText)
	if len(s.Attempts) == keptAttempts {
		s.Attempts = append(s.Attempts[:1], s.Attempts[2:]...)
	}
	s.Attempts = append(s.Attempts, a)
}

// Clip makes text that is only for display valid UTF-8 without NUL, of about
// limit bytes at most.
func Clip(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}

// Encode returns the JSON of one of this package's records.
func Encode[T Run | Step | Schedule | errrec.Record](v *T) []byte {
	// Only a time past the year 9999 fails, and Instant keeps those out.
	data, _ := json.Marshal(v)
	return data
}

// Instant returns t as records and stores keep it: in UTC, rounded up to the
// microsecond so that no wait ends early, and within the years that they hold.
func Instant(t time.Time) time.Time {
	earliest, latest := time.Unix(1, 0), time.Date(9000, 1, 1, 0, 0, 0, 0, time.UTC)
	switch {
	case t.Before(earliest):
		t = earliest
	case t.After(latest):
		t = latest
	}
	return t.Add(time.Microsecond - 1).Truncate(time.Microsecond).UTC()
}

// OfRun decodes a run's detail.
func OfRun(r *store.Run) (Run, error) {
	var d Run
	if err := json.Unmarshal(r.Detail, &d); err != nil {
		return d, fmt.Errorf("durable: run %q: its record is damaged: %w", r.ID, err)
	}
	return d, nil
}

// OfStep decodes a step's detail.
func OfStep(s *store.Step) (Step, error) {
	var d Step
	if len(s.Detail) == 0 {
		return d, nil
	}
	if err := json.Unmarshal(s.Detail, &d); err != nil {
		return d, fmt.Errorf("the record of step %q is damaged: %w", s.Path, err)
	}
	return d, nil
}

// OfSchedule decodes a schedule's detail.
func OfSchedule(s *store.Schedule) (Schedule, error) {
	var d Schedule
	if err := json.Unmarshal(s.Detail, &d); err != nil {
		return d, fmt.Errorf("durable: schedule %q: its record is damaged: %w", s.Name, err)
	}
	return d, nil
}

// EncodeError returns the stored form of a run's error, or nil for nil.
func EncodeError(err error) []byte {
	if err == nil {
		return nil
	}
	return Encode(errrec.Capture(err))
}

// ErrorOf rebuilds a run's error, or returns nil if it has none.
func ErrorOf(r *store.Run) error {
	if len(r.Error) == 0 {
		return nil
	}
	var rec errrec.Record
	if err := json.Unmarshal(r.Error, &rec); err != nil {
		return fmt.Errorf("durable: run %q: the record of its error is damaged: %w", r.ID, err)
	}
	return rec.Err()
}
